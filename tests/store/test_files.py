import shutil

import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import DATA, case, model_from, named

import basinax as bx


@pytest.mark.parametrize("name", ["version-1.nc", "version-1.zarr"])
def test_results_of_format_version_1_open_whole(name):
    result = bx.open(DATA / name)
    assert result.attrs["format_version"] == 1 and "budworm" in result.attrs["model"]
    assert list(result["label"].values) == [0, 0, 1, 1, 1, 1, 1, 1, 1, 1]
    assert named(result) == ["attracting equilibrium"] * 2
    assert_allclose(result["state"], [[0.683375], [7.316625]], rtol=1e-6)
    assert_allclose(result["fraction"], [0.2, 0.8])
    assert len(bx.plot(result).legends[0].get_texts()) == 2


def test_a_half_done_run_of_format_version_1_opens_and_is_resumed(tmp_path):
    store = shutil.copytree(DATA / "version-1.zarr", tmp_path / "result.zarr")
    (store / ".basinax/1.npz").unlink()
    with pytest.warns(UserWarning, match="lacks 5 of its 10"):
        assert list(bx.open(store)["label"].values) == [0, 0, 1, 1, 1] + [-1] * 5
    result = bx.basins(case("budworm"), bx.grid(u=(0.5, 9.5, 10)), out=tmp_path)
    assert list(result["label"].values) == [0, 0] + [1] * 8
    assert_allclose(result["state"], [[0.683375], [7.316625]], rtol=1e-6)


def test_a_saved_result_opens_the_same(tmp_path):
    result = bx.scan(case("budworm"), bx.points(r=[0.3, 0.5], site=["å", "b"]))
    bx.save(result, tmp_path / "run.nc")
    xr.testing.assert_identical(bx.open(tmp_path / "run.nc"), result)


def test_a_users_name_may_equal_one_of_ours():
    model = model_from("state = time - state", [0], {"time": 1})
    result = bx.simulate(model, bx.grid(time=[1, 2], state=[0]), [50])
    assert_allclose(result["state"].sel(time_=2).squeeze(), 2)


def test_a_damaged_or_later_file_is_refused(tmp_path):
    (tmp_path / "cut.nc").write_bytes((DATA / "version-1.nc").read_bytes()[:2000])
    bx.save(bx.open(DATA / "version-1.nc").assign_attrs(format_version=99), tmp_path / "later.nc")
    for name, message in ("cut.nc", "damaged"), ("later.nc", "Upgrade"):
        with pytest.raises(bx.InputError, match=message):
            bx.open(tmp_path / name)


def test_a_released_store_of_a_table_opens_and_is_resumed(tmp_path):
    store = shutil.copytree(DATA / "version-1-table.zarr", tmp_path / "result.zarr")
    with pytest.warns(UserWarning, match="lacks 1 of its 3"):
        assert list(bx.open(store)["Site name"].values) == ["a", "", "c"]
    result = bx.classify(
        case("budworm"), bx.points({"Site name": ["a", "b", "c"], "u": [1, 5, 6]}), out=store
    )
    assert list(result.coords["Site name"].values) == ["a", "b", "c"]
    assert_allclose(result["state"][:, 0], [0.683375, 7.316625, 7.316625], rtol=1e-6)
