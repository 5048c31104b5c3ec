import pytest
from matplotlib.image import imread
from PIL import Image
from support import small_run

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
