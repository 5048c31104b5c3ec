"""`apm-fem phase-diagram --solver mc`."""
