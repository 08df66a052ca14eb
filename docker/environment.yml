# From the top of the checkout:
#   conda env create -f docker/environment.yml
#   conda activate fempop
#   pip install --no-deps .
name: fempop
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - slepc4py
  - mpich
  - c-compiler
  - python-gmsh
  - h5py
  - imageio-ffmpeg
  - matplotlib-base
  - meshio
  - numpy
  - pyogrio
  - pyproj
  - python-dateutil
  - pyvista
  - rasterio
  - scipy
  - shapely>=2.1
  - threadpoolctl
  - tomli-w
  - tqdm
  - pip
