"""A mean with a bound on its error, from samplers at several resolutions. It knows no finance."""
