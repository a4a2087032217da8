"""Reading folders of images, masks, score maps and volumes, as people really save them."""
