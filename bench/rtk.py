"""RTK's CPU filters for a `ConeBeam` whose central ray meets the detector's middle.

RTK turns about its Y axis, and at angle 0 has the source on its Z axis. So its arrays, which are
indexed (Z, Y, X), are ours with the slices and the image rows swapped.
"""

from typing import Any

import numpy as np

from sr3gpu import tomo


class Rtk:
    def __init__(self, beam: tomo.ConeBeam, shape: tuple[int, ...], threads: int) -> None:
        import itk

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
        self._itk, self._rtk, self._type = itk, itk.RTK, itk.Image[itk.F, 3]
        self._beam, self._shape = beam, shape
        self._orbit = self._rtk.ThreeDCircularProjectionGeometry.New()
        for degrees in np.degrees(beam.angles).tolist():
            self._orbit.AddProjection(beam.source_origin, beam.source_detector, degrees)

    def project(self, volume: np.ndarray) -> np.ndarray:
        blank = np.zeros(self._beam.data_shape(self._shape), np.float32)
        kind = self._rtk.JosephForwardProjectionImageFilter[self._type, self._type]
        return self._filtered(kind, self._stack(blank), self._volume(volume))

    def backproject(self, stack: np.ndarray) -> np.ndarray:
        return self._to_volume(
            self._rtk.JosephBackProjectionImageFilter[self._type, self._type], stack
        )

    def fdk(self, stack: np.ndarray) -> np.ndarray:
        return self._to_volume(self._rtk.FDKConeBeamReconstructionFilter[self._type], stack)

    def _to_volume(self, kind: Any, stack: np.ndarray) -> np.ndarray:
        blank = self._volume(np.zeros(self._shape, np.float32))
        return self._filtered(kind, blank, self._stack(stack)).swapaxes(0, 1)

    def _filtered(self, kind: Any, *inputs: Any) -> np.ndarray:
        step = kind.New()
        step.SetGeometry(self._orbit)
        for place, image in enumerate(inputs):
            step.SetInput(place, image)
        step.Update()
        return self._itk.array_from_image(step.GetOutput())

    def _volume(self, volume: np.ndarray) -> Any:
        return self._centred(volume.swapaxes(0, 1), np.full(3, self._beam.pitch))

    def _stack(self, stack: np.ndarray) -> Any:
        return self._centred(stack, np.array([self._beam.spacing, self._beam.row_spacing, 1]))

    def _centred(self, array: np.ndarray, steps: np.ndarray) -> Any:
        image = self._itk.image_from_array(np.ascontiguousarray(array, np.float32))
        image.SetSpacing(steps.tolist())
        image.SetOrigin((steps * (1 - np.array(array.shape[::-1])) / 2).tolist())
        return image
