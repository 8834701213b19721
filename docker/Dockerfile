# Build from the top of the repository. docs/install.md has the commands.
ARG BASE_IMAGE=ghcr.io/fenics/dolfinx/dolfinx:v0.11.0
FROM ${BASE_IMAGE}

WORKDIR /opt/dolfinx_acms

COPY docker/requirements.txt docker/
RUN python3 -m pip install --no-cache-dir --requirement docker/requirements.txt

COPY . .
RUN python3 -m pip install --no-cache-dir --editable ".[test,benchmark]"
# Checks the installation, and leaves the compiled kernels in the image.
RUN make demo RANKS=1 && rm -r results

# The arguments of `docker run` are a target of the Makefile and its variables.
ENTRYPOINT ["make"]
CMD ["demo"]
