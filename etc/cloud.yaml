# A cloud that has drifted apart. Try it: nova-diskanti consolidate etc/cloud.yaml

flavors:
  web: {vcpus: 4, ram_mb: 8192, disks_gb: [60]}
  app: {vcpus: 8, ram_mb: 32768, disks_gb: [60, 300]}
  db: {vcpus: 8, ram_mb: 65536, disks_gb: [60, 600, 600]}
  kafka: {vcpus: 4, ram_mb: 16384, disks_gb: [60, 400, 400, 400]}

hosts:
  - name: storage
    count: 4
    vcpus: 48
    ram_mb: 262144
    disks_gb: [960, 1920, 1920, 1920, 1920]
    cost: 520
  - name: general
    count: 6
    vcpus: 32
    ram_mb: 131072
    disks_gb: [960, 960, 960]
    cost: 300
  - name: legacy
    count: 4
    vcpus: 16
    ram_mb: 65536
    disks_gb: [480, 480]
    cost: 260

groups:
  brokers: {policy: anti-affinity, max_per_host: 2}

instances:
  - {name: db-1, flavor: db, host: storage-1, disks: [3, 1, 2]}
  - {name: kafka-1, flavor: kafka, host: storage-1, disks: [2, 4, 3, 1], group: brokers}
  - {name: kafka-2, flavor: kafka, host: storage-1, disks: [0, 4, 3, 2], group: brokers}
  - {name: web-1, flavor: web, host: storage-1, disks: [4]}
  - {name: db-2, flavor: db, host: storage-2, disks: [3, 1, 2]}
  - {name: kafka-3, flavor: kafka, host: storage-2, disks: [2, 4, 3, 1], group: brokers}
  - {name: app-1, flavor: app, host: storage-2, disks: [3, 4]}
  - {name: kafka-4, flavor: kafka, host: storage-3, disks: [4, 1, 2, 3], group: brokers}
  - {name: db-3, flavor: db, host: storage-3, disks: [2, 4, 1]}
  - {name: kafka-5, flavor: kafka, host: storage-4, disks: [4, 1, 2, 3], group: brokers}
  - {name: web-2, flavor: web, host: storage-4, disks: [4]}
  - {name: db-4, flavor: db, host: storage-4, disks: [2, 4, 1]}
  - {name: app-2, flavor: app, host: general-1, disks: [1, 0]}
  - {name: web-3, flavor: web, host: general-1, disks: [2]}
  - {name: web-4, flavor: web, host: general-1, disks: [1]}
  - {name: db-5, flavor: db, host: general-2, disks: [2, 0, 1]}
  - {name: web-5, flavor: web, host: general-2, disks: [2]}
  - {name: app-3, flavor: app, host: general-3, disks: [1, 0]}
  - {name: app-4, flavor: app, host: general-3, disks: [1, 2]}
  - {name: web-6, flavor: web, host: general-4, disks: [0]}
  - {name: web-7, flavor: web, host: general-4, disks: [1]}
  - {name: app-5, flavor: app, host: general-4, disks: [0, 2]}
  - {name: app-6, flavor: app, host: general-5, disks: [1, 0]}
  - {name: web-8, flavor: web, host: general-6, disks: [0]}
  - {name: web-9, flavor: web, host: general-6, disks: [1]}
  - {name: web-10, flavor: web, host: legacy-1, disks: [0]}
  - {name: web-11, flavor: web, host: legacy-1, disks: [1]}
  - {name: app-7, flavor: app, host: legacy-2, disks: [1, 0]}
  - {name: web-12, flavor: web, host: legacy-3, disks: [0]}
  - {name: web-13, flavor: web, host: legacy-4, disks: [0]}
  - {name: app-8, flavor: app, host: legacy-4, disks: [0, 1]}
