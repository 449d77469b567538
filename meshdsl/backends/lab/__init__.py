"""A lab bench: its file, its instrument drivers, and the rules that keep it safe."""
