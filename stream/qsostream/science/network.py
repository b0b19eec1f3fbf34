"""A small neural network, for PDFs over redshift and for the second stage of the classifier.

It runs a row at a time in a kernel, because a BLAS product rounds differently with the batch size.
"""

from dataclasses import dataclass

import numpy as np

from qsostream.science.compiled import Array, f32, fast_exp, index, scratch, vector_kernel
from qsostream.science.redshift import Z_GRID

COARSE_GRID = np.append(Z_GRID[::2], Z_GRID[-1] + 0.02)  # the outputs; the bins between are interpolated


@vector_kernel
def _layer(inputs: Array, weights: Array, biases: Array, floor: float, outputs: Array) -> None:
    active, values = scratch(inputs.shape[1] + 3, np.uint64), scratch(inputs.shape[1] + 3, np.float32)
    sums = scratch(len(biases), np.float32)
    for row in range(len(inputs)):
        count = 0
        for j in range(inputs.shape[1]):  # most units are off
            active[index(count)], values[index(count)] = j, inputs[row, j]
            count += inputs[row, j] != 0
        for slot in range(count, count + 3):
            active[slot], values[slot] = 0, 0
        for k in range(index(len(biases))):
            sums[k] = biases[k]
        for slot in range(0, count, 4):  # four at a pass, which saves loads and stores
            a, b, c, d = active[slot], active[slot + 1], active[slot + 2], active[slot + 3]
            va, vb, vc, vd = values[slot], values[slot + 1], values[slot + 2], values[slot + 3]
            for k in range(index(len(biases))):
                sums[k] += va * weights[a, k] + vb * weights[b, k] + vc * weights[c, k] + vd * weights[d, k]
        for k in range(index(len(biases))):
            outputs[row, k] = max(sums[k], floor)


@vector_kernel
def _softmax(logits: Array, pdfs: Array) -> None:
    size = pdfs.shape[1]
    for row in range(len(logits)):
        top, total = logits[row, 0], f32(0)
        for k in range(logits.shape[1]):
            top = max(top, logits[row, k])
        for k in range(size // 2):
            pdfs[row, 2 * k] = logits[row, k] - top
            pdfs[row, 2 * k + 1] = f32(0.5) * (logits[row, k] + logits[row, k + 1]) - top
        for k in range(size):
            pdfs[row, k] = fast_exp(max(pdfs[row, k], f32(-30)))
            total += pdfs[row, k]
        for k in range(size):
            pdfs[row, k] *= f32(1) / total


@dataclass
class Network:
    centres: Array
    scales: Array
    weights: list[Array]
    biases: list[Array]

    def encode(self, features: Array) -> Array:
        """Scaled features, and a switch for each that is missing. Training hides features at random, so
        the network learns its answer given only those that are present."""
        missing = np.isnan(features)
        scaled = np.where(missing, 0, 2 * np.arcsinh((features - self.centres) / self.scales / 2))
        return np.hstack([scaled, missing]).astype(np.float32, order="C")

    def logits(self, encoded: Array) -> Array:
        values = encoded
        for depth, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True), 1):
            inputs, values = values, np.empty((len(values), len(biases)), np.float32)
            _layer(inputs, weights, biases, f32(0 if depth < len(self.weights) else -1e30), values)
        return values

    def pdfs(self, features: Array) -> Array:
        pdfs = np.empty((len(features), len(Z_GRID)), np.float32)
        _softmax(self.logits(self.encode(features)), pdfs)
        return pdfs
