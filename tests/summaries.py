"""Summary networks, as a user would write them."""

from torch import nn


class Pooled(nn.Module):
    """With dropout and batch norm, which must be off for inference."""

    def __init__(self, observations, features, width=8):
        super().__init__()
        self.each = nn.Sequential(nn.Linear(1, width), nn.SiLU(), nn.Dropout(0.05))
        self.whole = nn.Sequential(nn.BatchNorm1d(width), nn.Linear(width, features))

    def forward(self, x):
        return self.whole(self.each(x[..., None]).mean(1))


class FirstOnly(Pooled):
    def forward(self, x):
        return super().forward(x[:, :1])


class Narrow(Pooled):
    def forward(self, x):
        return super().forward(x)[:, :3]


class Logged(Pooled):
    def forward(self, x):
        return super().forward(x.log())
