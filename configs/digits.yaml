# python -m torchmtl.lightning fit --config configs/digits.yaml
# Sixteen features for a 10-class task and a regression, on scikit-learn's digits.
seed_everything: 0
data:
  name: digits
model:
  backbone:
    - class_path: torch.nn.Linear
      init_args: {in_features: 64, out_features: 256}
    - class_path: torch.nn.ReLU
  head:
    class_path: torchmtl.MultiTaskLinear
    init_args:
      in_features: 256
      tasks: {digit: 10, ink: 1}
      regularizer:
        class_path: torchmtl.MaxFeatures
        init_args: {k: 16}
  loss: {digit: cross_entropy, ink: squared}
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 0.01, weight_decay: 0.1}
  scheduler:
    class_path: torch.optim.lr_scheduler.CosineAnnealingLR
    init_args: {T_max: 60}
trainer:
  max_epochs: 60
  log_every_n_steps: 10
  callbacks:
    - class_path: torchmtl.lightning.StructureMonitor
    - class_path: torchmtl.lightning.ExactRefit
      init_args: {during_training: true}
