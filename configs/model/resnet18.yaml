_target_: lightning_crc.experiments.models.Classifier
arch: resnet18 # any torchvision classifier
pretrained: true
lr: 0.001
