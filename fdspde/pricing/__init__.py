"""The mixed Monte-Carlo PDE pricer. It stands on the framework, which knows nothing of it."""
