_target_: lightning_crc.experiments.models.Segmenter
arch: unet # any smp architecture
encoder: tu-resnet18.a1_in1k
pretrained: true
lr: 0.001
