"""The benchmarks find the real pools, and say which ones are missing."""

import shutil
from itertools import islice

import pytest

from benchmarks.__main__ import main
from benchmarks.common import STUDIES, Settings
from benchmarks.planning import planning
from benchmarks.pools import generated_pool
from benchmarks.real_pools import NEEDS, missing_files
from opal_lib.config.loading import CampaignFile


@pytest.fixture
def sections(monkeypatch, tmp_path):
    """Runs the command, with sections that give the folder of pools in place of hours of trials."""
    for section in ("studies.studies", "clusters.clusters"):
        monkeypatch.setattr(f"benchmarks.{section}", lambda settings: [str(settings.data_folder)])

    def run(*arguments):
        main([*map(str, arguments), "--out", str(tmp_path / "out")])
        return {file.stem: file.read_text().strip() for file in (tmp_path / "out").iterdir()}

    return run


def folder_with(folder, *names):
    folder.mkdir()
    for name in names:
        (folder / name).touch()
    return folder


def test_a_section_is_skipped_without_its_pools_or_keeps_to_generated_ones(
    sections, tmp_path, capsys
):
    data = folder_with(tmp_path / "pools", "stance.csv")
    assert sections("studies", "clusters", "--data", data) == {"clusters": "None"}
    printed = capsys.readouterr().out
    assert f"## studies: skipped, as {data} lacks alphafold.csv, brca.csv." in printed
    assert f"left out, as {data} lacks trec_judges.csv." in printed


def test_the_pools_are_in_the_folder_given_or_else_beside_the_studies(sections, tmp_path):
    names = [f"{pool}.csv" for pool in NEEDS["studies"]]
    beside, other = (folder_with(tmp_path / name, *names) for name in ("data", "other"))
    studies = shutil.copytree(STUDIES, tmp_path / "studies")
    assert sections("studies", "--studies", studies) == {"studies": str(beside)}
    assert sections("studies", "--data", other) == {"studies": str(other)}


def test_a_mistyped_folder_is_refused(sections, tmp_path, capsys):
    with pytest.raises(SystemExit):
        sections("--data", tmp_path / "typo")
    assert "typo is not a folder" in capsys.readouterr().err


def test_the_images_are_needed_with_their_table(tmp_path):
    data = folder_with(tmp_path / "pools", "banking77.csv", "xray.csv")
    assert missing_files("tuning", data) == ["xray.zip"]


def test_each_study_is_a_campaign_file_on_the_pool_of_its_name():
    paths = {file.stem: CampaignFile.read(file).design.pool.path for file in STUDIES.iterdir()}
    assert paths == {pool: f"../data/{pool}.csv" for pool in NEEDS["rounds"]}


@pytest.fixture
def settings(tmp_path):
    """With a generated pool in the place of alphafold."""
    names = {"group": "phosphorylated", "binary_good": "prediction", "binary": "disordered"}
    generated_pool(600, 1).rename(columns=names).to_csv(tmp_path / "alphafold.csv", index=False)
    return Settings(STUDIES, 0.01, tmp_path)


def test_a_study_reads_its_pool_from_the_folder_given(settings):
    assert settings.study("alphafold").truths()[0].rows == 600


@pytest.mark.slow
def test_a_studys_planned_width_is_near_the_simulated_one(settings):
    _, first = islice(planning(settings), 2)
    name, _, _, ratio, _ = first.strip("| ").split(" | ")
    assert name == "alphafold"
    assert 0.8 < float(ratio) < 1.25
