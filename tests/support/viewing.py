"""Read result files with VTK, as ParaView does."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest


@dataclass
class Seen:
    """A frame as VTK has it."""

    time: float
    grid: object

    @property
    def points(self):
        return _numpy(self.grid.GetPoints().GetData())

    @property
    def cells(self):
        nodes = _numpy(self.grid.GetCells().GetConnectivityArray())
        return nodes.reshape(self.grid.GetNumberOfCells(), -1)

    @property
    def point_fields(self):
        return _arrays(self.grid.GetPointData())

    @property
    def cell_fields(self):
        return _arrays(self.grid.GetCellData())

    def sizes(self, measure, surface=False):
        """Each cell's "Length", "Area" or signed "Volume", or those of the outer surface."""
        from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter
        from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

        grid = _filtered(vtkDataSetSurfaceFilter(), self.grid) if surface else self.grid
        return _arrays(_filtered(vtkCellSizeFilter(), grid).GetCellData())[measure]

    def inside(self, name, local=(0.21, 0.17, 0.33)):
        """The place of one point in each cell, and the field there, by VTK's shape functions."""
        from vtkmodules.vtkCommonCore import reference

        cells, place = self.cells, [0.0] * 3
        weights = [0.0] * cells.shape[1]
        self.grid.GetCell(0).EvaluateLocation(reference(0), local, place, weights)
        values = np.moveaxis(self.point_fields[name][cells], 1, -1)
        return np.moveaxis(self.points[cells], 1, -1) @ weights, values @ weights


def _filtered(algorithm, grid):
    algorithm.SetInputData(grid)
    algorithm.Update()
    return algorithm.GetOutput()


def _numpy(array):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(array).copy()


def _arrays(data):
    return {data.GetArrayName(k): _numpy(data.GetArray(k)) for k in range(data.GetNumberOfArrays())}


def view(path):
    """Every frame of an .xdmf or .pvd series."""
    pytest.importorskip("vtkmodules")
    path = Path(path)
    return list(_xdmf_frames(path) if path.suffix == ".xdmf" else _pvd_frames(path))


def _xdmf_frames(path):
    from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for time in reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or ():
        reader.UpdateTimeStep(time)
        grid = vtkUnstructuredGrid()
        grid.DeepCopy(reader.GetOutputDataObject(0))
        yield Seen(time, grid)


def _pvd_frames(path):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        yield Seen(float(entry.get("timestep")), reader.GetOutput())
