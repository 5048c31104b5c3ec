import sys

from apm_fem.cli.main import main

sys.exit(main())
