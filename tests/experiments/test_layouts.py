"""Folders as they are downloaded: their splits, their masks and their patients."""

import numpy as np
import pytest
from PIL import Image

from lightning_crc.assumptions.files import for_record, for_report
from lightning_crc.experiments.errors import InputError
from tests.experiments.conftest import make_mask_folder, save
from tests.experiments.folder_tools import advice, photo, read, square, write


def pairs(data, root):
    return {tuple(path.relative_to(root).as_posix() for path in pair) for pair in data.dataset.examples}


def names(data, *parts):
    return [data.info.names[index] for part in parts for index in data.splits[part]]


def expected(image, mask, numbers=range(1, 13)):
    return {(image.format(number), mask.format(number)) for number in numbers}


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("images/{}.png", "masks/{}.png"),
        ("images/{}_training.tif", "1st_manual/{}_manual1.gif"),
        ("Original/{}.tiff", "Ground Truth/p{}.tiff"),
        ("imagesTr/la_{:03}_0000.png", "labelsTr/la_{:03}.png"),
        ("JPEGImages/img_{:03}.jpg", "annotations/mask_{}.png"),
        ("set/train/{}.png", "set/train_masks/{}_mask.gif"),
        ("ISIC_Training_Input/ISIC_{}.jpg", "ISIC_Training_GroundTruth/ISIC_{}_segmentation.png"),
        ("Image_{:02}.jpg", "Image_{:02}_1stHO.png"),
        ("{}.tiff", "p{}.tiff"),
        ("Imgs/{}.jpg", "Imgs/{}.png"),
        ("case{}/imaging.png", "case{}/segmentation.png"),
        ("c{0}/images/{0}.png", "c{0}/masks/{0}.png"),
        ("{}.png", "gt/{}.png"),
    ],
)
def test_plain_layouts_are_paired_without_a_warning(tmp_path, image, mask):
    data = read(write(tmp_path, image, mask))
    assert pairs(data, tmp_path) == expected(image, mask)
    assert (data.info.notes, data.info.doubts) == ([], {})
    assert data.dataset.examples[0][1].name in data.info.facts["Pairing"]
    assert data.info.facts["Foreground"].startswith(f"{100 * square(0).mean():.3g}%")


@pytest.mark.parametrize(
    ("image", "masks"),
    [
        ("Image_{:02}.jpg", ["Image_{:02}_1stHO.png", "Image_{:02}_2ndHO.png"]),
        ("{}.jpg", ["{}_mask.png", "{}_expert.png"]),
        ("images/{}_training.tif", ["1st_manual/{}_manual1.gif", "mask/{}_training_mask.gif"]),
        ("images/a{}_left8bit.png", ["gt/a{}_fine.png", "gt/a{}_coarse.png"]),
        ("images/{}.png", ["Ground Truth/{}.png", "fov/{}.png"]),
        ("images/{}.png", ["vessels/{}.png"]),
    ],
)
def test_an_unclear_mask_is_refused_with_advice_that_reads_each_candidate(tmp_path, image, masks):
    with pytest.raises(InputError) as error:
        read(write(tmp_path, image, *masks))
    assert any(image.format(number).split("/")[-1] in str(error.value) for number in range(1, 13))
    results = [read(tmp_path, line) for line in advice(error.value)]
    assert sorted(sorted(pairs(data, tmp_path)) for data in results) == sorted(
        sorted(expected(image, mask)) for mask in masks
    )
    assert not any(data.info.notes or data.info.doubts for data in results)


@pytest.mark.parametrize("other", ["labels/{}.png", "masks/{}_second.png"])
def test_a_second_set_beside_the_usual_masks_is_a_doubt(tmp_path, other):
    data = read(write(tmp_path, "images/{}.png", "masks/{}.png", other))
    assert pairs(data, tmp_path) == expected("images/{}.png", "masks/{}.png")
    [fix] = data.info.doubts.values()
    assert [read(tmp_path, line).info.doubts for line in advice(fix)] == [{}, {}]


@pytest.mark.parametrize("other", ["labels/smith{}.png", "masks/smith{}_second.png"])
def test_only_the_report_names_the_files_of_a_second_set_of_masks(tmp_path, other):
    checks = read(write(tmp_path, "images/smith{}.png", "masks/smith{}.png", other)).info.checks
    of_record = [for_record(check) for check in checks if check.name == "scores"]
    assert "smith" not in str(of_record)
    assert tmp_path.name not in str(of_record)
    [of_report] = for_report(of_record, checks)
    assert "smith" in of_report.fix


def test_one_of_several_images_of_a_mask_can_be_chosen(tmp_path):
    write(tmp_path, "images/s{}_t2.png")
    with pytest.raises(InputError, match="share each mask") as error:
        read(write(tmp_path, "images/s{}_t1.png", "labels/s{}.png"))
    assert pairs(read(tmp_path, advice(error.value)[1]), tmp_path) == expected("images/s{}_t2.png", "labels/s{}.png")


@pytest.mark.parametrize("channel", ["0000", "0001"])
def test_a_pattern_chooses_one_of_the_files_that_would_be_channels(tmp_path, channel):
    write(tmp_path, "images/s{}_0000.png", "images/s{}_0001.png", "labels/s{}.png")
    chosen = read(tmp_path, f"data.mask_pattern='{{name}}_{channel}:{{name}}'")
    assert pairs(chosen, tmp_path) == expected(f"images/s{{}}_{channel}.png", "labels/s{}.png")
    assert "Channels" not in chosen.info.facts


def test_names_that_share_nothing_are_shown(tmp_path):
    write(tmp_path, "images/{}.png")
    write(tmp_path, "other/{}.png", "masks/m{}.png", numbers=range(50, 62))
    with pytest.raises(InputError, match=r"1\.png.*m50\.png.*data\.mask_pattern"):
        read(tmp_path)


def test_advice_on_classes_fits_every_mask(tmp_path):
    with pytest.raises(InputError) as error:
        read(make_mask_folder(tmp_path, 12, classes=4))
    assert advice(error.value) == ["data.num_classes=4", "data.ignore_index=255"]
    assert read(tmp_path, *advice(error.value)).info.task == "multiclass"


@pytest.mark.parametrize(
    ("experiment", "templates"),
    [
        ("segment", ["S/images/{}.png", "S/masks/{}.png"]),
        ("segment", ["images/S/{}.png", "labels/S/{}.png"]),
        ("segment", ["S_images/{}.png", "S_masks/{}.png"]),
        ("segment", ["S/{}.png", "Sannot/{}.png"]),
        ("segment", ["S/images/{}_S.png", "S/manual/{}_manual1.png"]),
        ("classify", ["S/C/{}.png"]),
        ("classify", ["C/S/{}.png"]),
        ("classify", ["seg_S/seg_S/C/{}.png"]),
    ],
)
@pytest.mark.parametrize("folders", [("train", "val"), ("Training", "Testing"), ("train", "valid", "test")])
def test_split_folders_are_followed(tmp_path, experiment, templates, folders):
    for place, folder in enumerate(folders):
        for start, label in enumerate(("ants", "bees")):
            own = [one.replace("C", label).replace("S", folder) for one in templates]
            write(tmp_path, *own, numbers=range(100 * place + start, 100 * place + 8, 2))
    data = read(tmp_path, experiment=experiment)
    assert all(folders[0] in name for name in names(data, "train"))
    assert all(folders[-2] in name for name in names(data, "val"))
    assert all(folders[-1] in name for name in names(data, "calibration", "test"))
    assert all(data.splits.values())
    assert len(set(names(data, *data.splits))) == 8 * len(folders) == len(names(data, *data.splits))
    assert data.info.class_names == (("ants", "bees") if experiment == "classify" else ())
    assert (data.info.notes, data.info.doubts) == ([], {})


def test_a_val_folder_cannot_vouch_for_a_model_trained_elsewhere(tmp_path):
    write(tmp_path, "train/images/{}.png", "train/masks/{}.png")
    write(tmp_path, "val/images/{}.png", "val/masks/{}.png", numbers=range(20, 30))
    assert "picked the model" in str(read(tmp_path, experiment="checkpoint").info.doubts)
    assert not read(tmp_path / "val", experiment="checkpoint").info.doubts


def test_a_class_may_be_called_train_and_a_test_folder_may_lack_classes(tmp_path):
    write(tmp_path, "train/bus/{}.png")
    write(tmp_path, "train/train/{}.png", numbers=range(20, 30))
    write(tmp_path, "test/{}.png", numbers=range(40, 44))
    for root in (tmp_path, tmp_path / "train"):
        info = read(root, experiment="classify").info
        assert (info.facts["Classes"], info.columns, info.notes) == ("bus (12), train (10)", 2, [])


@pytest.mark.parametrize("mask", ["a/{}_mask.png", "a/{}_1stHO.png", "a/{}.bmp", "a/masks/{}.png"])
def test_masks_among_photographs_are_left_out(tmp_path, mask):
    write(tmp_path, "with_mask/mask_{}.png", numbers=range(20, 32))
    info = read(write(tmp_path, "a/{}.png", mask), experiment="classify").info
    assert info.facts["Classes"] == "a (12), with_mask (12)"
    assert "12 files are masks" in info.notes[0]


@pytest.mark.parametrize(
    "name", ["patient{}_{}", "x_Subj-{}_img{}", "{:08}_{:03}", "site_A_{}_slice{}", "P{}/{}", "eye{}{side}"]
)
@pytest.mark.parametrize("experiment", ["segment", "classify"])
def test_a_shared_patient_is_a_doubt_whose_advice_keeps_it_together(tmp_path, name, experiment):
    patients = {}
    for number in range(32):
        own = name.format(number // 2, number % 2, side="LR"[number % 2]) + ".png"
        templates = [f"images/{own}", f"masks/{own}"] if experiment == "segment" else [f"{'ab'[number // 16]}/{own}"]
        patients[write(tmp_path, *templates, numbers=[number]) / templates[0]] = number // 2
    [fix] = read(tmp_path, experiment=experiment).info.doubts.values()
    data, independent = (read(tmp_path, line, experiment=experiment) for line in advice(fix))
    parts = [{patients[data.dataset.examples[index][0]] for index in part} for part in data.splits.values()]
    assert sum(map(len, parts)) == len(set(data.info.units)) == 16
    assert (data.info.doubts, data.info.notes, independent.info.doubts) == ({}, [], {})


@pytest.mark.parametrize("name", ["n0{label}_{}", "2007_{:06}", "IMG_2020010{label}_{}", "case_{}", "cat.{}"])
def test_names_of_independent_images_raise_no_doubt(tmp_path, name):
    for number in range(30):
        label = number % 3 + 1
        write(tmp_path, f"{label}/{name.format(number, label=label)}.png", numbers=[number])
    assert read(tmp_path, experiment="classify").info.doubts == {}


def test_given_splits_keep_a_unit_together_or_are_doubted(tmp_path):
    for number in range(24):
        write(tmp_path, *(f"{kind}/p{number // 3}_{number}.png" for kind in ("images", "masks")), numbers=[number])
    for first_test, is_doubted in ((12, False), (13, True)):
        rows = [f"p{n // 3}_{n}.png,{'train' if n < first_test else 'test'}" for n in range(24)]
        (tmp_path / "splits.csv").write_text("\n".join(["name,split", *rows]))
        data = read(tmp_path, "data.unit=^p[0-9]+", f"data.split_file={tmp_path}/splits.csv")
        calibration, test = ({name[:2] for name in names(data, part)} for part in ("calibration", "test"))
        assert (len(calibration), len(test), calibration & test) == (2, 2, set())
        assert ("both sides: p4" in str(data.info.doubts)) == is_doubted


@pytest.mark.parametrize(("unit", "cause"), [("folder", "no file is in a subfolder"), ("x", "fits"), ("(", "is none")])
def test_a_unit_that_finds_nothing_is_refused(tmp_path, unit, cause):
    with pytest.raises(InputError, match=cause):
        read(write(tmp_path, "images/{}.png", "masks/{}.png"), f"data.unit={unit}")


@pytest.mark.parametrize(("change", "extension"), [(np.copy, "png"), (np.rot90, "png"), (np.fliplr, "jpg")])
def test_copies_are_a_doubt_unless_they_share_a_unit(tmp_path, change, extension):
    for number in range(16):
        pixels = np.asarray(Image.fromarray(photo(number)).resize((90, 70), Image.Resampling.BICUBIC))
        save(tmp_path / f"{'ab'[number % 2]}/{number}.{extension}", pixels, quality=90)
        save(tmp_path / f"{'ab'[number % 2]}/{number}x.{extension}", change(pixels), quality=90)
    [(why, fix)] = read(tmp_path, experiment="classify").info.doubts.items()
    assert ("copies" in why, "data.unit" in fix) == (True, True)
    info = read(tmp_path, "data.unit=[0-9]+", experiment="classify").info
    assert (info.doubts, info.notes) == ({}, [])


@pytest.mark.parametrize(("change", "is_doubted"), [(0, True), (9, False)])
def test_one_near_copy_is_listed_and_one_exact_copy_is_doubted(tmp_path, change, is_doubted):
    pixels = photo(1)
    pixels[0, 0] += change
    write(tmp_path, "a/{}.png", numbers=range(110))
    save(tmp_path / "b/x.png", pixels)
    info = read(tmp_path, "data.split={train:0,val:0,calibration:1.0,test:0}", experiment="classify").info
    assert (bool(info.doubts), "Near copies" in info.facts) == (is_doubted, not is_doubted)
