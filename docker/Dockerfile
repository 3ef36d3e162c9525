# One image for the master, the workers and the driver. The slow layers come first and depend on no file of ours.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

ENV PATH=/opt/venv/bin:$PATH SPARK_HOME=/opt/spark SPARK_CONF_DIR=/opt/codedmr/docker PYSPARK_PYTHON=/opt/venv/bin/python
WORKDIR /opt/codedmr
ENTRYPOINT ["/opt/codedmr/docker/entrypoint.sh"]

# Java's installer needs the manual folder, which slim images lack.
RUN mkdir -p /usr/share/man/man1 \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        bible-kjv default-jre-headless iproute2 libseccomp2 nftables procps python3-venv tini \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb \
    && useradd --uid 1850 --create-home spark \
    && mkdir /data \
    && bible -f gen1:1-rev22:21 >/data/kjv.txt

# Importing compiles only the modules that are used, which is much quicker than compiling them all.
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --no-compile \
        'pyspark<5' numpy pyarrow cryptography msgspec hypothesis matplotlib 'pandas<3' psutil pytest pytest-timeout \
        javaproperties selenium tqdm \
    && python -c 'import numpy, pandas, pyarrow, pyspark, pytest' \
    && ln -s /opt/venv/lib/python3*/site-packages/pyspark /opt/spark

COPY . .
RUN pip install --no-cache-dir --editable '.[test]' \
    && python -m compileall -q codedmr_spark \
    && chmod -R a+rX .

USER spark
