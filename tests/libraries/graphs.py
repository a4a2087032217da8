"""PyTorch Geometric: a classifier of graphs, and one of the nodes of a single graph."""

import torch
from torch.nn import functional
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCN, global_mean_pool

from lightning_crc import MiscoverageLoss, calibrate
from tests.libraries.common import ALPHA, BATCH_SIZE, EXAMPLES, LoggingModule, generator_of

NODES = 300


def graph_loader(split):
    """Give graphs of 3 to 8 nodes, whose features are their graph's class with noise."""
    generator = generator_of(split)
    graphs = []
    for label in torch.randint(3, (EXAMPLES,), generator=generator):
        nodes = int(torch.randint(3, 9, (), generator=generator))
        features = functional.one_hot(label, 3) + torch.randn(nodes, 3, generator=generator)
        edges = torch.randint(nodes, (2, 2 * nodes), generator=generator)
        graphs.append(Data(x=features, edge_index=edges, y=label[None]))
    return DataLoader(graphs, BATCH_SIZE, shuffle=split == "train")


def whole_graph():
    """Give one graph, with a third of its nodes in each mask."""
    generator = generator_of("train")
    labels = torch.randint(3, (NODES,), generator=generator)
    features = 2 * functional.one_hot(labels) + torch.randn(NODES, 3, generator=generator)
    edges = torch.randint(NODES, (2, NODES), generator=generator)
    part = torch.randperm(NODES, generator=generator) % 3
    return Data(x=features, edge_index=edges, y=labels, train_mask=part == 0, val_mask=part == 1, test_mask=part == 2)


def node_loader(split):
    return DataLoader([whole_graph()])


class GraphClassifier(LoggingModule):
    def __init__(self):
        super().__init__()
        self.network = GCN(3, 8, num_layers=2, out_channels=3, dropout=0.2)

    def forward(self, x, edge_index, batch):
        return global_mean_pool(self.network(x, edge_index), batch)

    def logits(self, graphs):
        return self(graphs.x, graphs.edge_index, graphs.batch)

    def batch_loss(self, batch):
        return functional.cross_entropy(self.logits(batch), batch.y)


class TakesTheBatch(GraphClassifier):
    """Its ``forward`` takes the batch object itself."""

    def forward(self, graphs):
        return super().forward(graphs.x, graphs.edge_index, graphs.batch)

    def logits(self, graphs):
        return self(graphs)


class NodeClassifier(LoggingModule):
    """It runs on all nodes, and each step scores only those of its mask."""

    def __init__(self):
        super().__init__()
        self.network = GCN(3, 8, num_layers=2, out_channels=3, dropout=0.2)

    def forward(self, x, edge_index):
        return self.network(x, edge_index)

    def batch_loss(self, batch):
        mask = batch.train_mask if self.training else batch.val_mask
        return functional.cross_entropy(self(batch.x, batch.edge_index)[mask], batch.y[mask])


@torch.no_grad()
def graphs_by_hand(model):
    loss = MiscoverageLoss()
    for graphs in graph_loader("val"):
        loss.update(model.eval().logits(graphs), graphs.y)
    return calibrate(loss, ALPHA)


@torch.no_grad()
def nodes_by_hand(model):
    graph = whole_graph()
    logits = model.eval()(graph.x, graph.edge_index)
    return calibrate(MiscoverageLoss()(logits[graph.val_mask], graph.y[graph.val_mask]), ALPHA)
