# Try it: nova-diskanti plan etc/problem.yaml

flavors:
  # A root disk and two data disks, each on a different drive.
  db: {vcpus: 8, ram_mb: 32768, disks_gb: [40, 800, 800]}
  web: {vcpus: 4, ram_mb: 8192, disks_gb: [40]}
  # Boots from a volume, so it needs no drive.
  gpu: {vcpus: 8, ram_mb: 32768, resources: {VGPU: 1}}

hosts:
  - name: dense
    count: 3
    vcpus: 24
    ram_mb: 131072
    disks_gb: [480, 1920, 1920]
    cost: 350
    flavors: [db, web]
  - name: small
    count: 4
    vcpus: 16
    ram_mb: 65536
    disks_gb: [480]
    cost: 120
  - name: render
    vcpus: 16
    ram_mb: 131072
    resources: {VGPU: 2}
    cost: 500

groups:
  ring: {policy: anti-affinity, max_per_host: 2}

instances:
  - {name: db-0, flavor: db, host: dense-1, disks: [0, 1, 2], group: ring}

requests:
  - {flavor: db, count: 2, group: ring}
  - {flavor: web, count: 7}
  - {flavor: gpu}
