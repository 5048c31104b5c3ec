"""The torus, its meshes, and the fields a run starts from."""
