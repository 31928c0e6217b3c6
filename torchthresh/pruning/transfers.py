"""Arrays of the host's as tensors on a device, without waiting for it."""

import numpy as np
import torch
from torch import Tensor


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    """A plain copy to CUDA waits for all queued work. One from pinned memory joins the queue."""
    tensor = torch.from_numpy(array)
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def upload_together(arrays: list[np.ndarray], device: torch.device) -> list[Tensor]:
    """Arrays of one dtype, in one copy."""
    parts = upload(np.concatenate([array.ravel() for array in arrays]), device).split([array.size for array in arrays])
    return [part.view(array.shape) for part, array in zip(parts, arrays, strict=True)]
