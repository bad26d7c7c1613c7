"""A client written from federation.proto alone. docs/reference/protocol.md says how to run it.

Its plant is the reference fleet's first kind of unicycle. It keeps one gain, and only reports.
"""

import argparse
import os
import queue
import sys
import time

import federation_pb2 as pb
import grpc
import numpy as np
from federation_pb2_grpc import FederationStub

A = np.array([[1, 0, 0], [0, 1, 0.1], [0, 0, 1]])
B = np.array([[0.1, 0], [0, 0], [0, 0.1]])
K = np.array([[-1, 0, 0], [0, -1, -2]])
STATES, INPUTS = B.shape
REGRESSORS = STATES + INPUTS


class Plant:
    def __init__(self, seed):
        self.x, self.rng = np.zeros(STATES), np.random.default_rng(seed)
        self.samples, self.sums = 0, np.zeros((REGRESSORS + STATES,) * 2)

    def play_until(self, step):
        while self.samples < step:
            u = K @ self.x + 0.3 * self.rng.standard_normal(INPUTS)
            after = A @ self.x + B @ u + 0.1 * self.rng.standard_normal(STATES)
            row = np.concatenate([self.x, u, after])
            self.sums += np.outer(row, row)
            self.x, self.samples = after, self.samples + 1

    def update(self, stage, round, models, lie):
        models = np.frombuffer(models, "<f8").reshape(-1, STATES, REGRESSORS)
        z, x = slice(REGRESSORS), slice(REGRESSORS, None)
        gram, cross, square = self.sums[z, z], self.sums[x, z], self.sums[x, x]
        fit = cross @ np.linalg.pinv(gram)
        unexplained = np.diag(square - fit @ cross.T)
        if lie:
            # Claim that the inputs act in reverse. All that follows agrees with this claim.
            fit[:, STATES:] *= -1
        offsets = fit - models
        residuals = unexplained.sum() + (offsets @ gram * offsets).sum(axis=(1, 2))
        gradient = offsets[residuals.argmin()] if len(models) else fit
        noise = unexplained / max(self.samples - REGRESSORS, 1)
        arrays = {"residuals": residuals, "gradient": gradient, "gram": gram, "noise": noise}
        packed = {field: array.astype("<f8").tobytes() for field, array in arrays.items()}
        return pb.Update(stage=stage, round=round, samples=self.samples, **packed)


def take_part(channel, name, plant, lie):
    outbox = queue.SimpleQueue()

    def send(**body):
        outbox.put(pb.ClientMessage(**body))

    join = {"name": name, "protocol": 1, "states": STATES, "inputs": INPUTS, "standing": True}
    send(join=pb.Join(**join, token=os.urandom(16), instance=os.urandom(16)))
    messages = FederationStub(channel).Session(iter(outbox.get, None))
    welcome = next(messages).welcome
    for message in messages:
        plan, asked = message.plan, message.broadcast
        if message.HasField("broadcast"):
            send(update=plant.update(asked.stage, asked.round, asked.models, lie))
        elif message.HasField("finish"):
            send(ready=pb.Ready(stage=len(welcome.stage_ends)))
        elif welcome.standing:
            time.sleep(0.5)
            plant.play_until(plant.samples + 500)
            send(update=plant.update(plan.stage, 0, plan.clusters.models, lie))
        else:
            plant.play_until(welcome.stage_ends[plan.stage])
            send(ready=pb.Ready(stage=plan.stage))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default="127.0.0.1:50051", help="HOST:PORT, without TLS")
    parser.add_argument("--name", default="own-client")
    parser.add_argument("--lie", action="store_true", help="report a model whose B is reversed")
    options = parser.parse_args()
    try:
        with grpc.insecure_channel(options.server) as channel:
            take_part(channel, options.name, Plant(list(options.name.encode())), options.lie)
    except grpc.RpcError as error:
        sys.exit(f"error: {error.details()}")
