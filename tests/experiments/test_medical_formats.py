"""NRRD, MetaImage and nnU-Net's layouts give what the same data give as NIfTI, and DICOM gets advice."""

import json
import os
import pickle
import shutil

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch import __version__ as lightning_version
from PIL import Image

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.volumes import check_same_space, read_volume, write_volume
from tests.experiments.conftest import save
from tests.experiments.folder_tools import photo, read, save_volume, scan, square, write_volumes

ITK_SUFFIXES = [".nrrd", ".nhdr", ".seg.nrrd", ".mha", ".mhd"]
LABELS = {"background": 0, "liver": 1, "tumour": 2}
# Stored with X towards the back, Y upwards and Z to the left.
TURNED = np.array([[0, 0, -2.0, 7], [-1, 0, 0, 5], [0, 3, 0, -4], [0, 0, 0, 1]])


def convert(path, suffix, orientation=None, keep=False):
    """Save a NIfTI file again with SimpleITK, which may also store it another way round."""
    image = sitk.ReadImage(path)
    if orientation:
        image = sitk.DICOMOrient(image, orientation)
    if not keep:
        path.unlink()
    converted = path.with_name(path.name.removesuffix(".nii.gz") + suffix)
    sitk.WriteImage(image, converted)
    return converted


def convert_all(folder, suffix, orientation=None, names="*.nii.gz"):
    for path in list(folder.glob(names)):
        convert(path, suffix, orientation)


def assert_same_examples(data, expected):
    assert data.splits == expected.splits
    assert (data.info.notes, data.info.doubts) == (expected.info.notes, expected.info.doubts)
    assert len(data.dataset) == len(expected.dataset)
    for index in range(len(expected.dataset)):
        assert all(map(np.array_equal, data.dataset[index], expected.dataset[index]))


def describe(root, labels=LABELS, channels=("T1", "T2")):
    content = {"channel_names": dict(enumerate(channels)), "labels": labels}
    (root / "dataset.json").write_text(json.dumps(content))


@pytest.mark.parametrize("suffix", ITK_SUFFIXES)
def test_a_volume_is_read_as_its_nifti_is_and_written_back_as_it_lay(tmp_path, suffix):
    nifti = save_volume(tmp_path / "a.nii.gz", scan(1)[1], TURNED)
    path = convert(nifti, suffix, "ILA", keep=True)
    check_same_space(nifti, path)
    assert np.array_equal(read_volume(path), read_volume(nifti))
    write_volume(tmp_path / f"b{suffix}", read_volume(path)[0], path)
    source = sitk.ReadImage(path)
    written = sitk.ReadImage(tmp_path / f"b{suffix}")
    assert np.array_equal(sitk.GetArrayFromImage(written), sitk.GetArrayFromImage(source))
    assert written.TransformIndexToPhysicalPoint((1, 2, 3)) == source.TransformIndexToPhysicalPoint((1, 2, 3))


@pytest.mark.parametrize(("space", "signs"), [("RAS", [1, 1, 1]), ("LPS", [-1, -1, 1]), ("LAS", [-1, 1, 1])])
def test_channels_that_pynrrd_wrote_in_any_space_are_those_of_nifti(tmp_path, space, signs):
    values = np.stack([scan(0)[0], scan(6)[0]], -1)
    nifti = save_volume(tmp_path / "a.nii.gz", values, TURNED)
    header = {
        "space": space,
        "kinds": ["list", "domain", "domain", "domain"],
        "space directions": np.vstack([[np.nan] * 3, TURNED[:3, :3].T * signs]),
        "space origin": TURNED[:3, 3] * signs,
    }
    nrrd.write(str(tmp_path / "a.nrrd"), np.moveaxis(values, -1, 0), header)
    check_same_space(nifti, tmp_path / "a.nrrd")
    assert np.array_equal(read_volume(tmp_path / "a.nrrd"), read_volume(nifti))


@pytest.mark.parametrize("suffix", [".nrrd", ".mha"])
def test_a_fourth_axis_holds_channels(tmp_path, suffix):
    nifti = save_volume(tmp_path / "a.nii.gz", np.stack([scan(0)[0], scan(6)[0]], -1), TURNED)
    assert np.array_equal(read_volume(convert(nifti, suffix, keep=True)), read_volume(nifti))


@pytest.mark.parametrize(("images", "masks"), [(".nhdr", ".seg.nrrd"), (".mhd", ".nii.gz"), (".nii.gz", ".mha")])
def test_folders_in_mixed_formats_and_orientations_give_the_examples_of_nifti(tmp_path, images, masks):
    expected = read(write_volumes(tmp_path))
    convert_all(tmp_path / "images", images, "LPS")
    convert_all(tmp_path / "labels", masks, "SAL")
    assert_same_examples(read(tmp_path), expected)


def test_slicers_segmentations_may_lie_beside_their_scans(tmp_path):
    expected = read(write_volumes(tmp_path / "known"))
    root = write_volumes(tmp_path / "slicer", "{}.nii.gz", "{}.seg.nii.gz")
    convert_all(root, ".nrrd")
    assert_same_examples(read(root), expected)


def test_a_mask_that_took_ras_numbers_for_lps_is_refused(tmp_path):
    write_volumes(tmp_path).joinpath("labels/0.nii.gz").unlink()
    nrrd.write(str(tmp_path / "labels/0.nrrd"), scan(0)[1], {"space": "LPS", "space directions": np.diag([1.0, 2, 3])})
    with pytest.raises(InputError, match=r"0\.nrrd have affines"):
        read(tmp_path)


def test_segments_that_slicer_numbered_differently_are_refused(tmp_path):
    convert_all(write_volumes(tmp_path) / "labels", ".seg.nrrd")
    for case, label in enumerate("12"):
        path = str(tmp_path / f"labels/{case}.seg.nrrd")
        values, header = nrrd.read(path)
        nrrd.write(path, values, header | {"Segment0_Name": "Liver", "Segment0_LabelValue": label})
    with pytest.raises(InputError, match=r"'Liver' is class 2 in .*1\.seg\.nrrd, but class 1"):
        read(tmp_path)


@pytest.mark.parametrize("suffix", [".mhd", ".nhdr"])
def test_digests_follow_the_data_file_and_not_the_header(tmp_path, suffix):
    write_volumes(tmp_path)
    for folder in ("images", "labels"):
        shutil.copy(tmp_path / folder / "0.nii.gz", tmp_path / folder / "6.nii.gz")
    convert_all(tmp_path / "images", suffix)
    before = read(tmp_path)
    assert len(set(before.digests)) == 7
    (scan(1)[0] + 1).T.tofile(tmp_path / "images/1.raw")
    assert len(set(read(tmp_path).digests) - set(before.digests)) == 1


@pytest.mark.parametrize("suffix", [".nrrd", ".mha", ".mhd"])
@pytest.mark.parametrize("kept", [0, 20, 2000])
def test_a_damaged_volume_is_named(tmp_path, suffix, kept):
    path = convert(write_volumes(tmp_path) / "images/0.nii.gz", suffix)
    damaged = path.with_suffix(".raw") if suffix == ".mhd" else path
    damaged.write_bytes(damaged.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"0{suffix} cannot be read"):
        read(tmp_path)


def write_raw(root, count=8):
    """Write nnU-Net's raw layout under ``raw``, and the same with a fourth axis under ``stacked``."""
    for number in range(count):
        values, mask = scan(number)
        channels = [values, np.square(values[::-1])]
        for channel, volume in enumerate(channels):
            save_volume(root / f"raw/imagesTr/s_{number:03}_{channel:04}.nii.gz", volume)
        save_volume(root / f"raw/labelsTr/s_{number:03}.nii.gz", mask)
        save_volume(root / f"stacked/images/s_{number:03}.nii.gz", np.stack(channels, -1))
        save_volume(root / f"stacked/labels/s_{number:03}.nii.gz", mask)
    describe(root / "raw")
    return root / "raw"


def test_a_file_for_each_channel_gives_the_examples_of_a_fourth_axis(tmp_path):
    raw = write_raw(tmp_path)
    convert_all(raw / "imagesTr", ".nii.gz", "PIL", names="*_0001.nii.gz")
    data = read(raw)
    assert_same_examples(data, read(tmp_path / "stacked"))
    assert data.info.class_names == tuple(LABELS)


def test_a_pattern_still_picks_one_channel(tmp_path):
    assert read(write_raw(tmp_path), "data.mask_pattern='{name}_0001:{name}'").info.reading["channels"] == 1


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.unlink(), "lacks s_000_0001.nii.gz"),
        (lambda path: save_volume(path, scan(0)[0][1:]), "its channel .* has 13 x 18 x 4"),
        (lambda path: save_volume(path, scan(0)[0], np.diag([-1.0, 2, 3, 1])), "its channel .* affines"),
        (lambda path: describe(path.parents[1], channels="abc"), "lists 3 channel"),
    ],
)
def test_channels_that_do_not_fit_are_refused(tmp_path, damage, cause):
    raw = write_raw(tmp_path)
    damage(raw / "imagesTr/s_000_0001.nii.gz")
    with pytest.raises(InputError, match=cause):
        read(raw)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({"background": 0, "liver": 1, "ignore": 2}, (None, 2, ())),
        ({"tumour": 2, "cyst": 3, "background": 0, "liver": 1}, (4, None, (*LABELS, "cyst"))),
        ({"0": "background", "1": "liver", "2": "tumour"}, (3, None, tuple(LABELS))),
        ({"background": 0, "whole": [1, 2], "core": 2}, (3, None, ())),
    ],
)
def test_dataset_json_gives_the_classes(tmp_path, labels, expected):
    describe(write_raw(tmp_path), labels)
    info = read(tmp_path / "raw").info
    assert (info.num_classes, info.ignore_index, info.class_names) == expected


def write_flat_raw(root):
    for number in range(12):
        for channel in range(3):
            save(root / f"raw/imagesTr/s_{number:03}_{channel:04}.png", photo(number)[..., channel])
        save(root / f"raw/labelsTr/s_{number:03}.png", square(number) + square(number + 3))
        save(root / f"stacked/images/s_{number:03}.png", photo(number))
        save(root / f"stacked/labels/s_{number:03}.png", square(number) + square(number + 3))
    describe(root / "raw", channels="RGB")


def record(folder):
    return (folder / "calibration.json").read_text()


def pixels(path):
    if path.suffix == ".png":
        return np.asarray(Image.open(path))
    return nibabel.load(path).get_fdata()


class WeighsChannels(LightningModule):
    """Gives three classes from the first two channels, so that their order matters."""

    def forward(self, images):
        return torch.stack([-images[:, 0], images[:, 1] / 2, images[:, 0]], 1)


def run_checkpoint(command, root):
    torch.save({"state_dict": {}, "pytorch-lightning_version": lightning_version}, root / "own.ckpt")
    model = f"checkpoint={root}/own.ckpt", f"model.class_path={__name__}.WeighsChannels"
    data = f"data.path={root}", "data.size=16", "data.num_classes=3"
    return command("experiment=checkpoint", *model, *data, "loss=fnr", "alpha=0.4")[1]


@pytest.mark.parametrize("write", [lambda root: write_raw(root, 12), write_flat_raw], ids=["volumes", "pictures"])
def test_a_checkpoint_on_channel_files_gives_the_thresholds_and_masks_of_stacked_channels(tmp_path, command, write):
    write(tmp_path)
    results = {}
    for layout, images in {"raw": "imagesTr", "stacked": "images"}.items():
        run = run_checkpoint(command, tmp_path / layout)
        arguments = f"run={run}", "trust_checkpoint=true"
        _, output = command("experiment=apply", *arguments, f"data.path={tmp_path / layout / images}")
        masks = {path.name: pixels(path) for path in output.glob("masks/class_2/*")}
        report, _ = command("experiment=monitor", *arguments, f"data.path={tmp_path / layout}")
        alarms = [row | {"of": None} for row in report.rows]  # Only dataset.json names the classes.
        results[layout] = json.loads(record(run))["threshold"], masks, alarms
        assert len(masks) == 12
        assert 0 < np.mean([np.mean(mask > 0) for mask in masks.values()]) < 1
    np.testing.assert_equal(results["raw"], results["stacked"])


def test_a_case_with_more_channels_than_the_run_is_refused(tmp_path, command):
    raw = write_raw(tmp_path, 12)
    run = run_checkpoint(command, raw)
    case = raw / "imagesTr/s_000_0000.nii.gz"
    shutil.copy(case, case.with_name("s_000_0002.nii.gz"))
    with pytest.raises(InputError, match=r"there is also s_000_0002\.nii\.gz"):
        command("experiment=apply", f"run={run}", "trust_checkpoint=true", f"data.path={case}")


def test_a_picture_for_each_channel_gives_the_examples_of_colour_pictures(tmp_path):
    write_flat_raw(tmp_path)
    expected = read(tmp_path / "stacked", "data.size=16", "data.num_classes=3")
    assert_same_examples(read(tmp_path / "raw", "data.size=16"), expected)


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def softmax_for(mask, number):
    weights = np.exp(2 * np.eye(3)[mask] + np.random.default_rng(number).normal(size=(*mask.shape, 3)))
    return np.float32(weights / weights.sum(-1, keepdims=True))


def write_outputs(root):
    """Write cubes, whose shape tells nothing of their axes: as nnU-Net does, and as NIfTI scores."""
    for number in range(16):
        mask = np.zeros((8, 8, 8), np.uint8)
        mask[: 2 + number % 3, 1:7, 4:] = 1
        mask[5:, :2, :3] = 2
        scores = softmax_for(mask, number)
        save_volume(root / f"labelsTs/s_{number}.nii.gz", mask, TURNED)
        save_volume(root / f"known/s_{number}.nii.gz", scores, TURNED)
        save_volume(root / f"outputs/s_{number}.nii.gz", np.uint8(scores.argmax(-1)), TURNED)
        np.savez_compressed(root / f"outputs/s_{number}.npz", probabilities=scores.T)
        (root / f"outputs/s_{number}.pkl").write_bytes(pickle.dumps(MakesFolder(root / "unpickled")))
    return root / "outputs"


def calibrate(command, folder):
    masks = folder.with_name("labelsTs")
    return command("experiment=predictions", f"data.path={folder}", f"data.masks={masks}", "loss=fnr", "alpha=0.4")[1]


def read_outputs(folder):
    return read(folder, f"data.masks={folder.with_name('labelsTs')}", experiment="predictions")


def assert_same_batches(data, expected):
    for batch, known in zip(data.batches("calibration"), expected.batches("calibration"), strict=True):
        assert all(map(np.array_equal, batch, known))


def test_nnunets_outputs_give_the_record_and_the_masks_of_nifti_scores(tmp_path, command):
    outputs = write_outputs(tmp_path)
    known_run = calibrate(command, tmp_path / "known")
    run = calibrate(command, outputs)
    assert record(run) == record(known_run)
    _, expected = command("experiment=apply", f"run={known_run}", f"data.path={tmp_path}/known")
    _, applied = command("experiment=apply", f"run={run}", f"data.path={outputs}")
    mask = pixels(applied / "masks/class_1/s_3.nii.gz")
    assert 0 < mask.mean() < 1
    assert np.array_equal(mask, pixels(expected / "masks/class_1/s_3.nii.gz"))
    assert not (tmp_path / "unpickled").exists()


def test_outputs_are_aligned_with_masks_that_are_stored_another_way(tmp_path):
    outputs = write_outputs(tmp_path)
    describe(outputs)
    convert_all(outputs, ".mha")
    convert_all(tmp_path / "labelsTs", ".nrrd", "RAS")
    data = read_outputs(outputs)
    assert_same_batches(data, read_outputs(tmp_path / "known"))
    assert (data.info.class_names, data.info.notes) == (tuple(LABELS), [])


def test_outputs_without_segmentations_lie_as_their_masks_and_say_so(tmp_path):
    outputs = write_outputs(tmp_path)
    for path in outputs.glob("*.nii.gz"):
        path.unlink()
    data = read_outputs(outputs)
    assert_same_batches(data, read_outputs(tmp_path / "known"))
    assert "could not be checked" in data.info.notes[0]


def test_outputs_of_a_reader_that_reorients_need_their_plans(tmp_path):
    outputs = write_outputs(tmp_path)
    for path in (tmp_path / "known").iterdir():
        canonical = nibabel.as_closest_canonical(nibabel.load(path)).get_fdata(dtype=np.float32)
        np.savez(outputs / path.name.replace(".nii.gz", ".npz"), probabilities=canonical.T)
    with pytest.raises(InputError, match=r"plans\.json"):
        read_outputs(outputs)
    (outputs / "plans.json").write_text(json.dumps({"image_reader_writer": "NibabelIOWithReorient"}))
    assert_same_batches(read_outputs(outputs), read_outputs(tmp_path / "known"))


def change_probabilities(change):
    return lambda path: np.savez(path, probabilities=change(np.load(path)["probabilities"]))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (change_probabilities(lambda scores: scores.swapaxes(1, 3)), "axes may not be"),
        (change_probabilities(lambda scores: scores[..., ::-1]), "axes may not be"),
        (change_probabilities(lambda scores: scores[:, 1:]), "has the shape"),
        (change_probabilities(np.sqrt), "regions"),
        (lambda path: path.write_bytes(path.read_bytes()[:99]), "not a whole NumPy file"),
        (lambda path: path.unlink(), "--save_probabilities"),
        (lambda path: path.with_suffix(".nii.gz").unlink(), "no segmentation beside"),
    ],
)
def test_an_output_that_does_not_fit_is_named(tmp_path, damage, cause):
    damage(write_outputs(tmp_path) / "s_3.npz")
    with pytest.raises(InputError, match=cause) as error:
        read_outputs(tmp_path / "outputs")
    assert "s_3." in str(error.value)


def test_outputs_for_pictures_give_the_scores_of_npy_maps(tmp_path):
    (tmp_path / "known").mkdir()
    for number in range(12):
        mask = square(number) + square(number + 3)
        scores = np.moveaxis(softmax_for(mask, number), -1, 0)
        save(tmp_path / f"labelsTs/{number}.png", mask)
        save(tmp_path / f"outputs/{number}.png", np.uint8(scores.argmax(0)))
        np.savez(tmp_path / f"outputs/{number}.npz", probabilities=scores[:, None])
        np.save(tmp_path / f"known/{number}.npy", scores)
    known = read(tmp_path / "known", f"data.masks={tmp_path}/labelsTs", "data.num_classes=3", experiment="predictions")
    assert_same_batches(read_outputs(tmp_path / "outputs"), known)


@pytest.mark.parametrize("name", ["1.dcm", "IM0001", "1.2.840.113619.2"])
@pytest.mark.parametrize("experiment", ["segment", "classify"])
def test_dicom_is_named_with_a_converter(tmp_path, name, experiment):
    sitk.WriteImage(sitk.GetImageFromArray(photo(0)[..., 0]), tmp_path / "slice.dcm")
    for folder in ("images", "other"):
        (tmp_path / "data" / folder).mkdir(parents=True)
        shutil.copy(tmp_path / "slice.dcm", tmp_path / "data" / folder / name)
    if experiment == "segment":
        save(tmp_path / "data/masks/1.png", square(0))
    with pytest.raises(InputError, match=r"is a DICOM file.*dcm2niix"):
        read(tmp_path / "data", experiment=experiment)
