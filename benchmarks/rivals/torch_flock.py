"""A tuned policy gradient for `cs6d` in PyTorch. Prints the Euler cost of its last batches."""

import json

import torch

PATHS, STEPS, UPDATES = 256, 40, 500
DT = 1 / STEPS

torch.manual_seed(0)
torch.set_num_threads(1)  # At this size a second thread only slows it.
layers = [torch.nn.Linear(7, 48), torch.nn.Tanh(), torch.nn.Linear(48, 48), torch.nn.Tanh(), torch.nn.Linear(48, 3)]
policy = torch.nn.Sequential(*layers)
optimiser = torch.optim.Adam(policy.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=UPDATES)
costs = []
for _ in range(UPDATES):
    x, v = torch.rand(2, PATHS, 3)
    noise, cost = 0.1 * DT**0.5 * torch.randn(STEPS, PATHS, 3), 0.0
    for step in range(STEPS):
        a = policy(torch.cat([torch.full((PATHS, 1), step * DT), x, v], dim=1))
        gap = v - v.mean(dim=0)
        cost = cost + DT * (gap.square().sum() + 0.3 * a.square().sum()) / PATHS
        x, v = x + DT * v, v + DT * (a - gap) + noise[step]
    cost = cost + (v - v.mean(dim=0)).square().sum() / PATHS
    optimiser.zero_grad()
    cost.backward()
    optimiser.step()
    schedule.step()
    costs.append(cost.item())
print(json.dumps({"cost": sum(costs[-50:]) / 50}))
