"""`noise_model.yaml`: what was learned about a room. docs/formats.md describes it."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_NOISE_MODEL_BYTES
from ugmm_ros.measurements import NO_ANCHOR, Anchors, Floats
from ugmm_ros.noise.bias_map import RANGE_SCALE, RANGE_SCALE_SIGMA, TAG_TERMS, BiasMap
from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.text_files.text import reading
from ugmm_ros.recordings.text_files.yaml_file import read_yaml

FORMAT_VERSION = 2
MOST_JOINED = 640  # terms of the bias map whose whole covariance is kept: it grows with the square


def write_noise_model(path: str | Path, model: NoiseModel) -> None:
    """Save `model`, atomically."""
    ids, positions = model.anchors.ids.tolist(), model.anchors.positions.tolist()
    document = {
        "format_version": FORMAT_VERSION,
        "anchors": [{"id": i, "position": p} for i, p in zip(ids, positions, strict=True)],
        "pairs": [
            {"id_a": a, "id_b": b, "samples": model.samples[a, b], **_mixture_entry(mixture)}
            for (a, b), mixture in model.mixtures.items()
        ],
        "delays": [{"id": i, **_mixture_entry(mixture)} for i, mixture in model.delays.items()],
        "bias_map": model.bias_map and _bias_map_entry(model.bias_map),
    }
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    text = yaml.dump(document, Dumper=dumper, default_flow_style=None, sort_keys=False, width=100)
    write_atomically(path, text)


def read_noise_model(path: str | Path, anchors: Anchors | None = None) -> NoiseModel:
    """Load a model. Given `anchors`, it is carried over to them, or refused as another site's."""
    document = read_yaml(path, MAX_NOISE_MODEL_BYTES)
    with reading(path):
        if not isinstance(document, dict) or not {"format_version", "pairs"} <= set(document):
            raise InputError("this is no noise model; give a noise_model.yaml that ugmm_ros wrote")
        if document["format_version"] in ("1", "2"):
            document["format_version"] = int(document["format_version"])
        if document["format_version"] not in (1, FORMAT_VERSION):
            raise InputError(
                f"format version {document['format_version']!r:.20} is not 1 to {FORMAT_VERSION}; "
                "upgrade ugmm_ros"
            )
        try:
            model = _model(document)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise InputError(f"the noise model is damaged ({cause:.80}); save it again") from error
        return model if anchors is None else model.for_anchors(anchors)


def _mixture_entry(mixture: Mixture) -> dict[str, list[float]]:
    return {name: values.tolist() for name, values in vars(mixture).items()}


def _bias_map_entry(bias_map: BiasMap) -> dict[str, Any]:
    if len(bias_map.covariance) > MOST_JOINED:
        bias_map = bias_map.all_apart()  # which is all that the online estimator takes up
    return {
        "yaw": bias_map.yaw,
        "origin": bias_map.origin.tolist(),
        "wave_vectors": bias_map.wave_vectors.tolist(),
        "amplitudes": bias_map.amplitudes.tolist(),
        "tag_amplitudes": bias_map.tag_amplitudes.tolist(),
        "mean": bias_map.mean.tolist(),
        "held": bias_map.anchors.ids[bias_map.held].tolist(),
        "covariance_root": _packed(bias_map.covariance),
        "apart_roots": _packed(np.delete(bias_map.apart, bias_map.held, axis=0)),
    }


def _packed(covariances: Floats) -> str:
    rows, columns = np.tril_indices(covariances.shape[-1])
    roots = np.linalg.cholesky(covariances)[..., rows, columns]
    return base64.b64encode(roots.astype("<f4").tobytes()).decode()


def _unpacked(entry: dict[str, Any], name: str, count: int, size: int) -> Floats:
    packed = np.frombuffer(base64.b64decode(entry[name]), "<f4")
    each = size * (size + 1) // 2
    if len(packed) != count * each or not (np.abs(packed) < 1e3).all():
        raise ValueError(f"{name} has the wrong length or a value out of range")
    roots, (rows, columns) = np.zeros((count, size, size)), np.tril_indices(size)
    roots[:, rows, columns] = packed.reshape(count, each)
    return roots @ roots.swapaxes(1, 2)


def _model(document: dict[str, Any]) -> NoiseModel:
    listed = document["anchors"]
    anchors = Anchors([entry["id"] for entry in listed], [entry["position"] for entry in listed])
    ids = set(anchors.ids.tolist())
    mixtures, samples = {}, {}
    for entry in document["pairs"]:
        a, b = pair = int(entry["id_a"]), int(entry["id_b"])
        if a >= b or b not in ids or a not in ids | {NO_ANCHOR}:
            raise ValueError(f"{pair} is no pair of its anchors in rising order")
        mixtures[pair], samples[pair] = _mixture(entry), min(int(entry["samples"]), 2**31)
    delays = {int(entry["id"]): _mixture(entry) for entry in document["delays"]}
    if not set(delays) <= ids:
        raise ValueError("a delay belongs to none of its anchors")
    read_map = _bias_map_v1 if document["format_version"] == 1 else _bias_map
    bias_map = read_map(document["bias_map"], anchors) if document["bias_map"] else None
    return NoiseModel(anchors, mixtures, samples, delays, bias_map)


def _numbers(entry: dict[str, Any], name: str, *shape: int) -> Floats:
    values = np.array(entry[name], dtype=float)
    if values.shape != shape or not (np.abs(values) < 1e6).all():
        raise ValueError(f"{name} has the wrong length or a value out of range")
    return values


def _mixture(entry: dict[str, Any]) -> Mixture:
    count = len(entry["weights"])
    mixture = Mixture(*(_numbers(entry, name, count) for name in ("weights", "means", "sigmas")))
    if abs(mixture.weights.sum() - 1) > 1e-3 or min(*mixture.weights, *mixture.sigmas) <= 0:
        raise ValueError("weights must sum to 1, and be positive like the sigmas")
    return mixture


def _bias_map(entry: dict[str, Any], anchors: Anchors) -> BiasMap:
    terms, held = len(entry["amplitudes"]), anchors.index(np.array(entry["held"], np.int64))
    if (np.diff(held, prepend=-1) <= 0).any():
        raise ValueError("held must list some of its anchors in rising order")
    apart = np.tile(np.eye(terms), (len(anchors), 1, 1))
    others = np.delete(np.arange(len(anchors)), held)
    apart[others] = _unpacked(entry, "apart_roots", len(others), terms)
    return BiasMap(
        anchors,
        float(_numbers(entry, "yaw")),
        _numbers(entry, "origin", 3),
        _numbers(entry, "wave_vectors", terms, 3),
        _numbers(entry, "amplitudes", terms),
        _numbers(entry, "tag_amplitudes", TAG_TERMS),
        _numbers(entry, "mean", TAG_TERMS + len(anchors) * terms),
        held,
        _unpacked(entry, "covariance_root", 1, TAG_TERMS + len(held) * terms)[0],
        apart,
    )


def _bias_map_v1(entry: dict[str, Any], anchors: Anchors) -> BiasMap:
    """Version 1 has the world's axes, holds all anchors, and knows nothing of a range scale."""
    terms = len(entry["amplitudes"])
    size = RANGE_SCALE + len(anchors) * terms
    mean = np.insert(_numbers(entry, "mean", size), RANGE_SCALE, 0.0)
    covariance, old = np.eye(size + 1), np.delete(np.arange(size + 1), RANGE_SCALE)
    covariance[np.ix_(old, old)] = _unpacked(entry, "covariance_root", 1, size)[0]
    tag = _numbers(entry, "tag_amplitudes", RANGE_SCALE)
    return BiasMap(
        anchors,
        0.0,
        anchors.positions.min(axis=0),
        _numbers(entry, "wave_vectors", terms, 3),
        _numbers(entry, "amplitudes", terms),
        np.append(tag, RANGE_SCALE_SIGMA * bool(tag[0])),
        mean,
        np.arange(len(anchors)),
        covariance,
        np.tile(np.eye(terms), (len(anchors), 1, 1)),
    )
