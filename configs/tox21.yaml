# python -m torchmtl.lightning fit --config configs/tox21.yaml
# Twelve assays with missing labels (Tox21 Challenge 2014), from the folder that TORCHMTL_DATA
# names. The regularizer is a sum: sixteen features, under a ridge.
seed_everything: 0
data:
  name: tox21
  batch_size: 128
model:
  backbone:
    - class_path: torch.nn.Linear
      init_args: {in_features: 1024, out_features: 256}
    - class_path: torch.nn.ReLU
  head:
    class_path: torchmtl.MultiTaskLinear
    init_args:
      in_features: 256
      tasks: 12
      regularizer:
        class_path: torchmtl.Sum
        init_args:
          terms:
            - class_path: torchmtl.MaxFeatures
              init_args: {k: 16}
            - class_path: torchmtl.Ridge
              init_args: {strength: 0.01}
  loss: logistic
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 0.003, weight_decay: 0.1}
  scheduler:
    class_path: torch.optim.lr_scheduler.CosineAnnealingLR
    init_args: {T_max: 8}
trainer:
  max_epochs: 8
  log_every_n_steps: 10
  callbacks:
    - class_path: torchmtl.lightning.StructureMonitor
    - class_path: torchmtl.lightning.ExactRefit
      init_args: {during_training: true}
