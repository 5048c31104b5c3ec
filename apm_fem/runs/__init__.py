"""Cases, the time loop, observers and the run folder."""
