"""Each layout and encoding of pictures gives the tensors and splits of the same data in the plainest one."""

import csv
import json

import imagecodecs
import numpy as np
import openpyxl
import pytest
import tifffile
import torch
from PIL import Image

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.images import is_turned, read_image
from lightning_crc.experiments.imaging.masks import read_mask
from tests.experiments.conftest import save
from tests.experiments.folder_tools import advice, photo, read, square, write, write_volumes
from tests.experiments.test_training import TINY

NUMBERS = range(1, 21)
COLOURS = np.array([[0, 0, 0], [0, 0, 255], [255, 255, 0]], np.uint8)
DEEP = np.random.default_rng(0).integers(65536, size=(9, 12, 3), dtype=np.uint16)


def segment(root, *arguments):
    return read(root, "data.size=24", *arguments)


def classify(root, *arguments):
    return read(root, "data.size=24", *arguments, experiment="classify")


def assert_same(data, plain):
    assert data.splits == plain.splits
    assert len(data.dataset) == len(plain.dataset)
    for index in range(len(plain.dataset)):
        torch.testing.assert_close(data.dataset[index], plain.dataset[index], rtol=0, atol=0)


def refusal(reader, *arguments):
    with pytest.raises(InputError) as error:
        reader(*arguments)
    return str(error.value)


def animal(number):
    return "dog" if number % 3 else "cat"


@pytest.fixture(scope="module")
def pets(tmp_path_factory):
    """The same images in one folder, and in a folder for each class."""
    root = tmp_path_factory.mktemp("pets")
    for number in NUMBERS:
        save(root / f"flat/{number:03}.png", photo(number))
        save(root / f"sorted/{animal(number)}/{number:03}.png", photo(number))
    return root


def labels(folder, header, row, numbers=NUMBERS, delimiter=","):
    """Write a table whose rows are shuffled, and give its setting."""
    path = folder / "labels.csv"
    with path.open("w", newline="") as file:
        rows = [row(int(number)) for number in np.random.default_rng(0).permutation(numbers)]
        csv.writer(file, delimiter=delimiter).writerows([header, *rows])
    return f"data.labels={path}"


@pytest.mark.parametrize("spelling", ["{:03}", "{}", "{}.0", "{:03}.PNG", "/old/train/{:03}.jpg", r"C:\a\{:03}.dcm"])
def test_a_table_gives_the_result_of_class_folders_however_it_spells_ids(pets, tmp_path, spelling):
    table = labels(tmp_path, ["image_id", "label"], lambda number: [spelling.format(number), animal(number)])
    data = classify(pets / "flat", table)
    assert_same(data, classify(pets / "sorted"))
    assert (data.info.class_names, data.info.notes) == (("cat", "dog"), [])


@pytest.mark.parametrize(
    ("header", "cells", "classes"),
    [
        (["breed"], {"cat": ["cat"], "dog": ["dog"]}, ("cat", "dog")),
        (["age", "diagnosis"], {"cat": [3, "0.0"], "dog": [4, 1]}, ("0", "1")),
        (["cat", "dog", "age"], {"cat": [1.0, 0.0, 7], "dog": [0.0, 1.0, 7]}, ("cat", "dog")),
    ],
)
def test_classes_may_be_names_numbers_or_one_hot(pets, tmp_path, header, cells, classes):
    table = labels(tmp_path, [*header, "x"], lambda number: [*cells[animal(number)], number], delimiter=";")
    data = classify(pets / "flat", table, "data.id=x")
    assert_same(data, classify(pets / "sorted"))
    assert data.info.class_names == classes


def test_class_numbers_are_ordered_as_numbers(pets, tmp_path):
    data = classify(pets / "flat", labels(tmp_path, ["image", "label"], lambda number: [number, number % 12]))
    assert all(int(path.stem) % 12 == label for path, label in data.dataset.examples)


def test_a_workbook_is_read(pets, tmp_path):
    book = openpyxl.Workbook()
    for row in [["Our pets"], ["File name", "Label"], *([number, animal(number)] for number in NUMBERS)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_same(classify(pets / "flat", f"data.labels={tmp_path / 'a.xlsx'}"), classify(pets / "sorted"))


def test_folders_in_ids_tell_files_of_one_name_apart(tmp_path):
    write(tmp_path / "images", "p{}/view.png")
    table = labels(tmp_path, ["path", "label"], lambda number: [f"set/p{number}/view.jpg", animal(number)])
    data = classify(tmp_path / "images", table)
    assert len(data.dataset) == 12
    assert all(("cat", "dog")[label] == animal(int(path.parent.name[1:])) for path, label in data.dataset.examples)


def test_an_id_that_fits_two_images_is_refused(tmp_path):
    write(tmp_path / "images", "a/{}.png", "b/{}.png")
    table = labels(tmp_path, ["id", "label"], lambda number: [number, animal(number)])
    assert "12 ids" in refusal(classify, tmp_path / "images", table)


def test_a_row_number_is_not_taken_for_the_id(pets, tmp_path):
    table = labels(tmp_path, ["index", "code", "label"], lambda number: [21 - number, number, animal(number)])
    choices = advice(refusal(classify, pets / "flat", table))
    assert choices == ["data.id=index", "data.id=code"]
    assert_same(classify(pets / "flat", table, choices[1]), classify(pets / "sorted"))


def test_an_unclear_column_of_classes_is_refused_with_advice(pets, tmp_path):
    table = labels(tmp_path, ["id", "dx", "site"], lambda number: [number, animal(number), "arm"])
    choice = advice(refusal(classify, pets / "flat", table))[0]
    assert_same(classify(pets / "flat", table, choice), classify(pets / "sorted"))


def test_missing_and_repeated_ids_are_counted_and_shown(pets, tmp_path):
    numbers = [*range(3, 24), 5]
    data = classify(pets / "flat", labels(tmp_path, ["id", "label"], lambda number: [number, animal(number)], numbers))
    unlisted, absent, repeated = data.info.notes
    assert unlisted.startswith("2 of 20 images")
    assert "001.png, 002.png" in unlisted
    assert absent.startswith("3 of 22 rows")
    assert "'23'" in absent
    assert "repeats 1 of its ids" in repeated
    assert "005.png" in repeated
    assert len(data.dataset) == 18


def test_an_id_with_two_classes_is_refused(pets, tmp_path):
    table = labels(tmp_path, ["id", "label"], lambda number: [min(number, 20), animal(number)], range(1, 22))
    assert "another class, unit or split: 020.png" in refusal(classify, pets / "flat", table)


def test_ids_that_name_no_image_are_not_joined_by_order(pets, tmp_path):
    table = labels(tmp_path, ["id", "label"], lambda number: [f"x{number}", animal(number)])
    assert "None of the 20 rows" in refusal(classify, pets / "flat", table)


def test_several_findings_in_one_row_are_refused_with_advice(pets, tmp_path):
    table = labels(tmp_path, ["id", "dog", "old"], lambda number: [number, int(number % 3 > 0), number % 2])
    [choice] = advice(refusal(classify, pets / "flat", table, "data.target=[dog,old]"))
    assert_same(classify(pets / "flat", table, choice), classify(pets / "sorted"))


def test_a_column_of_patients_is_a_doubt_until_it_is_the_unit(pets, tmp_path):
    table = labels(tmp_path, ["image", "patient_id", "label"], lambda n: [n, f"p{(n - 1) // 2}", animal(n)])
    [fix] = classify(pets / "flat", table).info.doubts.values()
    data = classify(pets / "flat", table, advice(fix)[0])
    patients = [{(int(data.info.names[index][:3]) - 1) // 2 for index in part} for part in data.splits.values()]
    assert sum(map(len, patients)) == 10
    assert (data.info.unit_name, data.info.doubts) == ("patient", {})


@pytest.mark.parametrize(("title", "arguments"), [("split", []), ("use", ["data.split_column=use"])])
def test_a_split_column_gives_the_splits_of_split_folders(pets, tmp_path, title, arguments):
    def part(number):
        return "train" if number <= 10 else "test"

    for number in NUMBERS:
        save(tmp_path / f"parts/{part(number)}/{animal(number)}/{number:03}.png", photo(number))
    table = labels(tmp_path, ["id", title, "label"], lambda number: [number, part(number), animal(number)])
    splits = [
        {name: [data.info.names[index][-7:] for index in indices] for name, indices in data.splits.items()}
        for data in (classify(pets / "flat", table, *arguments), classify(tmp_path / "parts"))
    ]
    assert splits[0] == splits[1]


PH2 = ("IMD{0:03}/IMD{0:03}_Dermoscopic_Image/IMD{0:03}.bmp", "IMD{0:03}/IMD{0:03}_lesion/IMD{0:03}_lesion.bmp")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return segment(write(tmp_path_factory.mktemp("plain"), "images/{:03}.png", "masks/{:03}.png"))


def test_a_folder_for_each_case_is_paired(tmp_path, plain):
    data = segment(write(tmp_path, *PH2))
    assert_same(data, plain)
    assert (data.info.notes, data.info.doubts) == ([], {})


def test_one_setting_chooses_among_the_mask_folders_of_every_case(tmp_path, plain):
    write(tmp_path, *PH2, "IMD{0:03}/IMD{0:03}_roi/IMD{0:03}_R1_Label4.bmp", numbers=[3, 4])
    write(tmp_path, *PH2)
    assert advice(refusal(segment, tmp_path)) == ["data.masks=lesion", "data.masks=roi"]
    assert_same(segment(tmp_path, "data.masks=lesion"), plain)


def test_volumes_may_have_a_folder_for_each_case(tmp_path):
    cases = write_volumes(tmp_path / "cases", "c{}/image.nii.gz", "c{}/segmentation.nii.gz")
    assert_same(segment(cases), segment(write_volumes(tmp_path / "plain")))


def classes_of(number):
    """Give class numbers, of which some masks lack 1 and some lack 2."""
    mask = square(number) * (number % 3 > 0)
    mask[20:] = 2 * (number % 4 > 0)
    return mask.astype(np.uint8)


def painted(root, paint, suffix="png"):
    for number in range(1, 13):
        save(root / f"images/{number:03}.png", photo(number))
        save(root / f"masks/{number:03}.{suffix}", paint(classes_of(number)))
    return root


def with_palette(indices, colours):
    image = Image.fromarray(indices)
    image.putpalette(np.asarray(colours, np.uint8).tobytes())
    return image


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    return segment(painted(tmp_path_factory.mktemp("numbered"), lambda mask: mask), "data.num_classes=3")


@pytest.mark.parametrize(
    ("paint", "suffix"),
    [
        (lambda mask: COLOURS[mask], "png"),
        (lambda mask: np.dstack([COLOURS[mask], 255 * (mask > 0).astype(np.uint8)]), "png"),
        (lambda mask: Image.fromarray(COLOURS[mask]).quantize(), "png"),
        (lambda mask: COLOURS[mask], "gif"),
    ],
    ids=["rgb", "transparent", "own palettes", "gif"],
)
def test_painted_masks_give_the_result_of_class_numbers(tmp_path, numbered, paint, suffix):
    data = segment(painted(tmp_path, paint, suffix), "data.num_classes=3")
    assert_same(data, numbered)
    assert data.info.facts["Mask colours"].startswith("0 is #000000, 1 is #0000ff, 2 is #ffff00")


@pytest.mark.parametrize("colours", [COLOURS[::-1], COLOURS[[0, 1, 1]]])
def test_one_shared_palette_keeps_its_indices(tmp_path, numbered, colours):
    data = segment(painted(tmp_path, lambda mask: with_palette(mask, colours)), "data.num_classes=3")
    assert_same(data, numbered)
    assert "Mask colours" not in data.info.facts


def test_the_number_of_colours_is_advised(tmp_path, numbered):
    painted(tmp_path, lambda mask: COLOURS[mask])
    assert_same(segment(tmp_path, *advice(refusal(segment, tmp_path))), numbered)


def test_a_class_without_a_colour_is_refused_since_it_would_shift_the_others(tmp_path):
    painted(tmp_path, lambda mask: COLOURS[mask])
    assert "list the colour of each" in refusal(segment, tmp_path, "data.num_classes=4")
    data = segment(tmp_path, "data.num_classes=4", "data.mask_colours=[black,blue,red,[255,255,0]]")
    assert data.dataset[0][1].unique().tolist() == [0, 1, 3]


def test_one_unlisted_colour_is_unlabelled_only_with_ignore_index(tmp_path):
    painted(tmp_path, lambda mask: COLOURS[mask])
    assert "#ffff00" in refusal(segment, tmp_path, "data.mask_colours=[black,blue]")
    data = segment(tmp_path, "data.mask_colours=[black,blue]", "data.ignore_index=255")
    assert np.array_equal(data.dataset[0][1], np.array([0, 1, 255])[classes_of(1)])


@pytest.mark.parametrize("colours", ["red", "[red]", "[red,red]", "[red,nocolour]", "[red,[0,0,300]]", "7"])
def test_a_wrong_list_of_colours_is_refused(tmp_path, colours):
    write(tmp_path, "images/{}.png", "masks/{}.png", numbers=range(4))
    assert "must list 2 different colours" in refusal(segment, tmp_path, f"data.mask_colours={colours}")


def test_two_colours_without_black_need_the_background_named(tmp_path, plain):
    write(tmp_path, "images/{:03}.png")
    for number in range(1, 13):
        save(tmp_path / f"masks/{number:03}.png", COLOURS[1 + square(number)])
    assert_same(segment(tmp_path, advice(refusal(segment, tmp_path))[0]), plain)


def test_score_maps_are_measured_against_painted_masks(tmp_path):
    painted(tmp_path, lambda mask: Image.fromarray(COLOURS[mask]).quantize())
    (tmp_path / "maps").mkdir()
    for number in range(1, 13):
        np.save(tmp_path / f"maps/{number:03}.npy", np.random.default_rng(number).random((3, 24, 24)))
    settings = [f"data.masks={tmp_path / 'masks'}", "data.num_classes=3"]
    data = read(tmp_path / "maps", *settings, experiment="predictions")
    assert all(np.array_equal(data.read([index])[1][0], classes_of(index + 1)) for index in range(12))
    [note] = data.info.notes
    assert not read(tmp_path / "maps", *settings, *advice(note), experiment="predictions").info.notes


def save_in_halves(root, numbers):
    write(root, "{:03}.png", "{:03}_mask.png")
    for number in numbers:
        left = square(number) * (np.arange(24) < 7)
        save(root / f"{number:03}_mask.png", (255 * left).astype(np.uint8))
        save(root / f"{number:03}_mask_1.png", (255 * (square(number) - left)).astype(np.uint8))
    return root


def test_a_second_mask_is_joined_and_reported(tmp_path, plain):
    data = segment(save_in_halves(tmp_path, [2, 5]))
    assert_same(data, plain)
    assert data.info.facts["Joined masks"].endswith("002_mask.png with 002_mask_1.png")
    assert not data.info.notes


def test_second_masks_of_all_images_may_be_another_annotator_s_and_are_joined_on_request(tmp_path, plain):
    save_in_halves(tmp_path, range(1, 13))
    assert_same(segment(tmp_path, advice(refusal(segment, tmp_path))[-1]), plain)


def test_the_mask_of_a_missing_image_is_not_joined(tmp_path, plain):
    write(tmp_path, "images/{:03}.png", "masks/{:03}.png")
    save(tmp_path / "masks/002_1.png", 255 * square(5))
    data = segment(tmp_path)
    assert_same(data, plain)
    assert "002_1.png" in data.info.notes[0]


def test_joined_masks_must_not_disagree_on_a_class(tmp_path):
    write(tmp_path, "{}.png")
    for number in range(1, 13):
        save(tmp_path / f"{number}_mask.png", square(number))
    save(tmp_path / "1_mask_1.png", 2 * square(1))
    assert "different classes" in refusal(segment, tmp_path, "data.num_classes=3")


DEEP_WRITERS = {
    "plain.tif": lambda path: tifffile.imwrite(path, DEEP),
    "lzw.tif": lambda path: tifffile.imwrite(path, DEEP, compression="lzw", predictor=True),
    "big-endian.TIFF": lambda path: tifffile.imwrite(path, DEEP, byteorder=">"),
    "planes.tif": lambda path: tifffile.imwrite(path, DEEP.transpose(2, 0, 1), photometric="rgb", planarconfig=2),
    "tagged-grey.tif": lambda path: tifffile.imwrite(path, DEEP, photometric="minisblack", planarconfig=1),
    "alpha.tif": lambda path: tifffile.imwrite(path, np.dstack([DEEP, DEEP[..., 0]])),
    "plain.png": lambda path: path.write_bytes(imagecodecs.png_encode(DEEP)),
    "plain.ppm": lambda path: path.write_bytes(b"P6\n# A camera\n12 9\n65535\n" + DEEP.astype(">u2").tobytes()),
}


@pytest.mark.parametrize("name", DEEP_WRITERS)
def test_16_bit_colour_keeps_every_bit(tmp_path, name):
    DEEP_WRITERS[name](tmp_path / name)
    assert np.array_equal((read_image(tmp_path / name) * 65535).round(), DEEP.transpose(2, 0, 1))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_16_bit_colour_is_turned_and_made_grey_as_8_bit_colour_is(tmp_path, orientation):
    pixels = photo(0, (14, 18))
    exif = Image.Exif()
    exif[0x0112] = orientation
    shallow = save(tmp_path / "a.png", pixels, exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", pixels * np.uint16(257), extratags=[(0x0112, "H", 1, orientation)])
    assert is_turned(tmp_path / "a.tif") == is_turned(shallow)
    np.testing.assert_allclose(read_image(tmp_path / "a.tif"), read_image(shallow), atol=1e-6)
    np.testing.assert_allclose(read_image(tmp_path / "a.tif", 1), read_image(shallow, 1), atol=0.51 / 255)


def test_a_mask_of_0_and_1_survives_16_bit_colour(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.dstack([square(0)] * 3).astype(np.uint16))
    assert np.array_equal(read_mask(tmp_path / "a.tif"), square(0))


@pytest.mark.parametrize("name", ["plain.tif", "lzw.tif", "plain.png"])
@pytest.mark.parametrize("kept", [5, 30, 400])
def test_a_cut_16_bit_file_is_named(tmp_path, name, kept):
    path = tmp_path / name
    DEEP_WRITERS[name](path)
    path.write_bytes(path.read_bytes()[:kept])
    assert f"{name} cannot be read" in refusal(read_image, path)


def test_a_stack_of_16_bit_frames_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([DEEP, DEEP]), photometric="rgb")
    assert "several frames" in refusal(read_image, tmp_path / "a.tif")


def watched(command, run, *arguments):
    """Give what a monitor has measured."""
    _, folder = command("experiment=monitor", f"run={run}", *arguments)
    state = json.loads((folder / "monitor.json").read_text())
    assert state["labelled"]["examples"]
    return state["labelled"], state["unlabelled"]


def test_a_monitor_numbers_a_table_s_classes_as_the_run_did(command, pets, tmp_path):
    table = labels(tmp_path, ["id", "label"], lambda number: [number, animal(number)])
    settings = [f"data.path={pets / 'flat'}", table, "loss=miscoverage", "alpha=0.5", "logger=none", *TINY]
    _, run = command("experiment=classify", *settings)
    dogs = [number for number in NUMBERS if animal(number) == "dog"]
    write(tmp_path / "new", "dog/{:03}.png", numbers=dogs)
    table = labels(tmp_path, ["id", "label"], lambda number: [number, "Dog"], dogs)
    from_table = watched(command, run, f"data.path={pets / 'flat'}", table)
    assert from_table == watched(command, run, f"data.path={tmp_path / 'new'}")


def test_a_run_keeps_its_colours_for_new_files_that_lack_a_class(command, tmp_path, capsys):
    root = painted(tmp_path / "old", lambda mask: COLOURS[mask])
    settings = [f"data.path={root}", "data.num_classes=3", "loss=fnr", "alpha=0.6", "logger=none", *TINY]
    _, run = command("experiment=segment", *settings)
    capsys.readouterr()
    command("experiment=apply", f"run={run}", f"data.path={root / 'images'}")
    assert "2 is #ffff00" in capsys.readouterr().out
    new = painted(tmp_path / "new", lambda mask: COLOURS[mask * (mask == 2)])
    capsys.readouterr()
    watched(command, run, f"data.path={new}")
    assert "2 is #ffff00" in capsys.readouterr().out
