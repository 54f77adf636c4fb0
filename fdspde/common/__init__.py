"""Array types, checks of arguments and other tools that every part uses."""
