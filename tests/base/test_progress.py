import pytest

from srinv_mpi.base import progress


@pytest.mark.parametrize("style", ["bar", "lines", "off"])
def test_styles(monkeypatch, capsys, style):
    clock = iter([0.0, 0.1, 30.0, 31.0])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with progress.Progress("sketch", style) as task:
        task.update(0.001)
        assert capsys.readouterr().err == ""
        task.update(0.25)
        task.update(0.26)
    shown = capsys.readouterr().err
    if style == "bar":
        assert "\r" in shown and "25%" in shown and "about 90 s left" in shown
    else:
        assert shown == (
            "srinv: sketch: 25% after 30 s, about 90 s left\n" if style == "lines" else ""
        )
