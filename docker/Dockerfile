# Build from the top of the repository. docs/install.md has the commands.
ARG BASE_IMAGE=ghcr.io/fenics/dolfinx/dolfinx:v0.11.0
FROM ${BASE_IMAGE}

WORKDIR /opt/dolfinx_acms

COPY docker/requirements.txt docker/
RUN python3 -m pip install --no-cache-dir --requirement docker/requirements.txt

COPY . .
RUN python3 -m pip install --no-cache-dir --editable ".[test,benchmark]" \
    && python3 -c "import dolfinx_acms"

# The arguments of `docker run` are a target of the Makefile and its variables.
ENTRYPOINT ["make"]
CMD ["demo"]
