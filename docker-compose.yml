# A Spark master and four workers on a private network that passes multicast. See docs/deploy.md.
#
#   docker compose run --rm wordcount
#   docker compose run --rm tests
#   docker compose down

x-spark: &spark
  image: ${CODEDMR_IMAGE:-codedmr-spark}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# A node is root only while docker/entrypoint.sh sets up its network.
x-node: &node
  <<: *spark
  pull_policy: never
  user: root
  cap_add: [NET_ADMIN, SETGID, SETPCAP, SETUID]
  networks: [cluster]
  volumes: ["${INPUT_DIR:-./jobs}:/input:ro"]

x-daemon-environment: &daemon-environment
  SPARK_DAEMON_MEMORY: 512m
  SPARK_DAEMON_JAVA_OPTS: -XX:TieredStopAtLevel=1 -XX:+UseSerialGC

x-health: &health
  interval: 5s
  timeout: 10s
  start_period: 180s

x-worker: &worker
  <<: *node
  command: >-
    spark-class org.apache.spark.deploy.worker.Worker spark://spark-master:7077
    --cores 1 --memory 1g --work-dir /home/spark/work
  environment:
    <<: *daemon-environment
    LINK_RATE: ${LINK_RATE:-}
    LINK_LOSS: ${LINK_LOSS:-}
  depends_on:
    master: {condition: service_healthy}
  healthcheck:
    <<: *health
    test: [CMD, docker/healthy.sh, "8081", "spark://spark-master"]

x-driver: &driver
  <<: *node
  profiles: [driver]
  depends_on:
    worker1: {condition: service_healthy}
    worker2: {condition: service_healthy}
    worker3: {condition: service_healthy}
    worker4: {condition: service_healthy}

services:
  master:
    <<: *spark
    build:
      context: .
      dockerfile: docker/Dockerfile
      target: compose
      network: ${BUILD_NETWORK:-default}
      args:
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    command: spark-class org.apache.spark.deploy.master.Master --host spark-master
    environment: *daemon-environment
    networks:
      cluster: {aliases: [spark-master]}
      ui: {}
    ports: ["127.0.0.1:${UI_PORT:-8080}:8080"]
    healthcheck:
      <<: *health
      test: [CMD, docker/healthy.sh, "8080", ALIVE]

  worker1: *worker
  worker2: *worker
  worker3: *worker
  worker4: *worker

  wordcount:
    <<: *driver
    command: spark-submit jobs/wordcount.py /data/kjv.txt --top 10

  tests:
    <<: *driver
    command: pytest -m cluster -p no:cacheprovider
    environment:
      CODEDMR_TEST_MASTER: spark://spark-master:7077

networks:
  cluster:
    internal: true
  # Docker publishes no port of an internal network, so the master has a second one, with no way out.
  ui:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: "false"
