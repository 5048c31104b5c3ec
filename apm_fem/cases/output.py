# shim
from apm_fem.cases.groups import RecordingSettings  # noqa
from apm_fem.cases.solvers import ResumeSettings  # noqa
