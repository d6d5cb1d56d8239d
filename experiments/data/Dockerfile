# One image for the channel, the sender and the receivers. From the top of a checkout:
#
#     docker build --tag turncast .
#
# This file lies inside the package so that an installed turncast can build it too.
# The base needs Python 3.11 or later as python3, with pip, on glibc.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS dependencies
WORKDIR /build
# Where wheels lie beside pyproject.toml, they are all that is installed, and the build needs no network.
COPY pyproject.toml *.whl ./
RUN python3 -c "import pathlib, tomllib; \
tables = tomllib.loads(pathlib.Path('pyproject.toml').read_text('utf-8')); \
project, needs = tables['project'], sum(tables['tool']['turncast']['dependencies'].values(), []); \
pathlib.Path('requirements.txt').write_text('\n'.join(needs)); \
about = pathlib.Path('/opt/turncast/turncast-{version}.dist-info'.format(**project)); \
about.mkdir(parents=True); \
(about / 'METADATA').write_text('Metadata-Version: 2.1\nName: turncast\nVersion: {version}\n'.format(**project))" \
 && if ls ./*.whl >/dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/build; fi \
 && python3 -m pip install --no-cache-dir --no-compile --only-binary :all: --target /opt/turncast -r requirements.txt \
 && find /opt/turncast -type d -name tests -prune -exec rm -r {} + \
 && python3 -m compileall -q /opt/turncast

FROM scratch AS source
COPY channel /channel
COPY cli /cli
COPY coding /coding
COPY experiments /experiments
COPY model /model
COPY node /node

FROM ${BASE_IMAGE}
COPY --from=dependencies /opt/turncast /opt/turncast
COPY --from=source / /opt/turncast/turncast
ENV PYTHONPATH=/opt/turncast NUMBA_CACHE_DIR=/var/cache/turncast
# What galois compiles is made once here instead of in every container. A container may run as any user,
# and numba reads only a cache that it could also write.
RUN mkdir -p /testbed /var/cache/turncast \
 && python3 -m compileall -q /opt/turncast/turncast \
 && python3 -c "import turncast.coding" \
 && if [ -d /opt/turncast/galois ]; then python3 -c "import galois"; fi \
 && printf '#!/bin/sh\nexec python3 -P -m turncast.cli "$@"\n' >/usr/local/bin/turncast \
 && chmod a+rx /usr/local/bin/turncast \
 && chmod -R a+rX /opt/turncast/turncast \
 && chmod -R a+rwX /testbed /var/cache/turncast
USER 10001:10001
WORKDIR /testbed
ENTRYPOINT ["turncast"]
CMD ["--help"]
