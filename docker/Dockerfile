# target         what it is
# dependencies   a Spark image with all that executors need. They are sent the package itself
# spark          a Spark image with the package, for drivers and executors; see docs/kubernetes.md
# compose        the master, the workers and the driver of docker-compose.yml, with the tests
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE} AS dependencies

ENV PATH=/opt/venv/bin:$PATH SPARK_HOME=/opt/spark PYSPARK_PYTHON=/opt/venv/bin/python

# Java's installer needs the manual folder, which slim images lack.
RUN mkdir -p /usr/share/man/man1 \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        default-jre-headless libnss-wrapper libseccomp2 procps python3-venv tini \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb \
    && useradd --uid 1850 --create-home spark \
    && install -d -m 775 -o spark -g root /opt/work

# It must be the version that submits the job.
ARG PYSPARK="pyspark<5"
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --no-compile "$PYSPARK" numpy pyarrow cryptography msgspec \
    && python -c 'import cryptography.hazmat.primitives.ciphers.aead, msgspec, numpy, pyarrow, pyspark.sql' \
    && ln -s /opt/venv/lib/python3*/site-packages/pyspark /opt/spark

COPY docker/spark-entrypoint.sh /opt/entrypoint.sh
COPY docker/decom.sh /opt/decom.sh
ENTRYPOINT ["/opt/entrypoint.sh"]
WORKDIR /opt/work
USER 1850


FROM dependencies AS spark

USER root
COPY LICENSE README.md pyproject.toml setup.py /tmp/source/
COPY codedmr_spark /tmp/source/codedmr_spark
RUN pip install --no-cache-dir /tmp/source \
    && codedmr enable --jar /opt/spark/jars/codedmr-plugin.jar \
    && rm -r /tmp/source
COPY jobs /opt/codedmr/jobs
USER 1850


FROM dependencies AS compose

USER root
ENV SPARK_CONF_DIR=/opt/codedmr/docker
WORKDIR /opt/codedmr
ENTRYPOINT ["/opt/codedmr/docker/entrypoint.sh"]

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends bible-kjv iproute2 nftables \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb \
    && mkdir /data \
    && bible -f gen1:1-rev22:21 >/data/kjv.txt

# Importing compiles only the modules that are used, which is much quicker than compiling them all.
RUN pip install --no-cache-dir --no-compile \
        hypothesis javaproperties matplotlib 'pandas<3' psutil pytest pytest-timeout pytest-xdist selenium tqdm \
    && python -c 'import pandas, pytest'

COPY . .
RUN pip install --no-cache-dir --editable '.[test]' \
    && python -m compileall -q codedmr_spark \
    && chmod -R a+rX .

USER spark
