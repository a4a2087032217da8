"""``scores``: the scores are those that deployment computes, and they are compared with the intended labels."""

from lightning_crc.calibration.checks import Check

NAME = "scores"


def several_masks_for_an_image(mask: str, image: str, fix: str) -> Check:
    return Check(NAME, "failed", f"the images have several masks each, and {mask} was taken for {image}", fix)


def several_mask_folders(folder: str, fix: str) -> Check:
    return Check(NAME, "failed", f"several folders hold masks, and {folder} was taken", fix)
