"""Values at the nodes or sites: from users' tables and functions, disorder and droplets."""
