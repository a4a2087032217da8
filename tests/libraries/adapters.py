"""peft: LoRA on frozen networks, with checkpoints that hold only the trained weights."""

import peft
import torch
import transformers
from torch.nn import functional

from lightning_crc import MiscoverageLoss, calibrate
from tests.libraries.common import ALPHA, EXAMPLES, LoggingModule, generator_of, loader_of


def pretrained(head, config):
    """Give the same weights at each call, as ``from_pretrained`` does."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        return head.from_config(config)


class LoraBert(LoggingModule):
    def __init__(self):
        super().__init__()
        self.strict_loading = False
        self.model = self.adapted()

    def adapted(self):
        sizes = {"vocab_size": 10, "hidden_size": 16, "intermediate_size": 16}
        config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=2, num_labels=3, **sizes)
        base = pretrained(transformers.AutoModelForSequenceClassification, config)
        return peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS", r=2, lora_dropout=0.1))

    def forward(self, **inputs):
        return self.model(**inputs)

    def batch_loss(self, batch):
        return self(**batch).loss

    def saved_names(self):
        return [name for name, weight in self.named_parameters() if weight.requires_grad]

    def on_save_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = {name: checkpoint["state_dict"][name] for name in self.saved_names()}


class LoraResNet(LoraBert):
    """The statistics of its frozen batch norms move in training, and are not saved."""

    def adapted(self):
        config = transformers.ResNetConfig(
            embedding_size=8, hidden_sizes=[8], depths=[1], layer_type="basic", num_labels=3
        )
        base = pretrained(transformers.AutoModelForImageClassification, config).train()
        lora = peft.LoraConfig(r=2, target_modules=["convolution"], modules_to_save=["classifier"])
        return peft.get_peft_model(base, lora)


def picture_loader(split):
    generator = generator_of(split)
    labels = torch.randint(3, (EXAMPLES,), generator=generator)
    pictures = functional.one_hot(labels)[..., None, None] + torch.randn(EXAMPLES, 3, 16, 16, generator=generator)
    examples = [{"pixel_values": picture, "labels": label} for picture, label in zip(pictures, labels, strict=True)]
    return loader_of(examples, split)


@torch.no_grad()
def by_hand(model, loader):
    loss = MiscoverageLoss()
    for batch in loader("val"):
        labels = batch.pop("labels")
        loss.update(model.eval()(**batch).logits, labels)
    return calibrate(loss, ALPHA)
