# From the top of the checkout:
#   docker build -f docker/Dockerfile -t fempop .
#   docker run --rm -v "$PWD:/data" fempop mpirun -n 2 fempop run scenario.toml
FROM dolfinx/dolfinx:v0.11.0

# EGL and Mesa let PyVista draw with no display.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libegl1 libgl1 libgl1-mesa-dri libglu1-mesa \
       libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /opt/fempop/
COPY fempop /opt/fempop/fempop

# Without the `wheels` extra, so that the image's own DOLFINx, PETSc and MPI are used.
RUN python3 -m pip install --no-cache-dir "/opt/fempop[gis]"

WORKDIR /data
CMD ["fempop", "doctor"]
