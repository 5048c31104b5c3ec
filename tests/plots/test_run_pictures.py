import base64
import io
import pickle
import re
import sys

import pytest
from matplotlib.image import imread
from PIL import Image
from support import finish, mc, small_run, spawn

import apm_fem


@pytest.mark.parametrize(
    "settings", [{"q": 6, "gluing": "plain", "state": 2}, {"init": "gas", "tmax": 0}]
)
def test_pictures(settings):
    result = small_run(out="-12:30 100% $x$ <é>", every=1, **settings)
    *pictures, movie = apm_fem.plot(result, movie=True)
    assert [path.stem for path in pictures] == ["snapshot", "profile", "kymograph", "series"]
    assert all(imread(path).std() > 0.05 for path in pictures)
    assert movie.suffix == ".mp4" or Image.open(movie).n_frames == len(result.times)


def test_a_notebook_shows_the_summary_and_a_picture():
    result = mc(L=6, tmax=10, series_every=0.25, out="<b>")
    page = result._repr_html_()
    assert "&lt;b&gt;" in page
    assert f"<th>m_max</th><td>{result.summary['m_max']:.6g} &plusmn;" in page
    assert page.count("Warning:") == len(result.summary["warnings"]) > 0
    picture = base64.b64decode(re.search(r"base64,([^\"]+)", page)[1])
    assert imread(io.BytesIO(picture)).std() > 0.1


def test_a_pickled_run_is_read_in_another_process_without_matplotlib(tmp_path):
    result = small_run(N=3, tmax=0)
    (tmp_path / "run.pickle").write_bytes(pickle.dumps(result))
    script = (
        "import pickle, sys; run = pickle.load(open('run.pickle', 'rb'));"
        "print(run.densities().sum(), 'matplotlib' in sys.modules)"
    )
    total, has_matplotlib = finish(spawn(sys.executable, "-c", script))[1].split()
    assert (float(total), has_matplotlib) == (result.densities().sum(), "False")
