# shim
from apm_fem.runs.run import Run  # noqa
from apm_fem.runs.run import open_run  # noqa

reader_of = __import__("operator").attrgetter("_reader")  # by hand: RunReader(run.folder)
