from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxtrack.tracks.container import Tracks
from scripts import accuracy
from scripts.baselines import best

DATA = Path(__file__).parent.parent / "data"


def write_protons(folder, count):
    hits = pd.read_parquet(DATA / "lar_protons.parquet").query(f"track_id < {count}")
    hits.drop(columns="p_true").to_parquet(folder / "lar_protons.parquet")
    truth = hits.groupby("track_id")["p_true"].first().rename("p")
    truth.to_csv(folder / "lar_protons.truth.csv")


def test_scores_a_baseline_and_keeps_it_until_the_sample_changes(tmp_path, capsys, monkeypatch):
    write_protons(tmp_path, 40)
    arguments = [str(tmp_path), "--methods", "augmented_kalman"]
    accuracy.main(arguments)
    first = capsys.readouterr().out
    row = next(line for line in first.splitlines() if line.startswith("| augmented_kalman"))
    resolution, bias = (float(cell.split()[0]) for cell in row.split("|")[2:4])
    assert 0.2 < resolution < 2.5
    assert abs(bias) < 2
    assert "bias on first halves" in row

    refits = []
    monkeypatch.setattr(best, "fit_at_best", lambda *args: refits.append(args))
    accuracy.main(arguments)
    assert (capsys.readouterr().out, refits) == (first, [])
    write_protons(tmp_path, 30)
    accuracy.main(arguments)
    assert len(refits) == 1


def test_an_empty_folder_names_the_cure(tmp_path, capsys):
    with pytest.raises(SystemExit):
        accuracy.main([str(tmp_path)])
    assert "python -m scripts.samples" in capsys.readouterr().err


def test_only_the_marked_tracks_are_turned_round():
    tracks = Tracks(np.outer(np.arange(7.0), np.ones(3)), np.array([0, 2, 5, 7]))
    turned = accuracy.turn_round(tracks, np.array([False, True, False]))
    assert turned.points[:, 0].tolist() == [0, 1, 4, 3, 2, 5, 6]


def test_no_answers_are_not_shown_as_a_fine_resolution():
    nothing = accuracy.Result(np.array([[np.nan] * 5] * 3 + [[100.0] * 5]))
    assert nothing.brief() == "inf (inf)"
