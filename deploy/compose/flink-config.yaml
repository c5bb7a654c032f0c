env.java.opts.all: --add-opens=java.base/java.util=ALL-UNNAMED --add-opens=java.base/java.lang=ALL-UNNAMED --add-opens=java.base/java.nio=ALL-UNNAMED
jobmanager.rpc.address: jobmanager
jobmanager.memory.process.size: 1600m
taskmanager.memory.process.size: 4g
taskmanager.numberOfTaskSlots: 2
execution.checkpointing.interval: 30s
execution.checkpointing.dir: file:///checkpoints
restart-strategy.type: exponential-delay
