"""Operating policies: the hooks, the built-in plugins, and the verdict on a candidate."""
