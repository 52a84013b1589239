# CPU:  docker build -t prospar --build-arg TORCH_INDEX=<PyTorch's CPU wheel index> .
# CUDA: docker build -t prospar .   Run it with --gpus all --shm-size 8g.
# For an older GPU or driver, add --build-arg TORCH=torch==<version> and that build's TORCH_INDEX.
# Any Debian or Ubuntu base with Python 3.11 or later in apt will do, NVIDIA's CUDA images included.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends ca-certificates python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/prospar
ENV PATH=/opt/prospar/bin:$PATH

# Dependencies come first, so that a change to the code reuses this layer.
# TORCH names another torch than the pinned one. The other pins suit only that one, and are then left out.
ARG TORCH=
ARG TORCH_INDEX=
ARG EXTRAS="gis gs hdf5 s3 zarr"
WORKDIR /src
COPY pyproject.toml constraints.txt ./
RUN if [ -n "$TORCH" ]; then : > constraints.txt; fi \
    && pip install --no-cache-dir ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} --constraint constraints.txt "${TORCH:-torch}" \
    && python -c "import sys, tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; print(*project['dependencies'], *(line for extra in sys.argv[1:] for line in project['optional-dependencies'][extra]), sep='\n')" $EXTRAS > requirements.txt \
    && pip install --no-cache-dir --constraint constraints.txt --requirement requirements.txt

# Compiled kernels suit only the processor that they were made on. Others compile theirs once.
ENV NUMBA_CACHE_DIR=/opt/prospar/kernels
COPY README.md ./
COPY prospar_lightning prospar_lightning
RUN pip install --no-cache-dir --no-deps . \
    && cd / && python -m prospar_lightning compile \
    && chmod -R a+rwX "$NUMBA_CACHE_DIR" \
    && useradd --create-home prospar \
    && install --directory --owner prospar /work

USER prospar
WORKDIR /work
ENTRYPOINT ["prospar"]
CMD ["--help"]
