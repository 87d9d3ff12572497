# python -m torchmtl.lightning fit --config configs/scene.yaml
# Sixteen features for six labels of natural scenes (Boutell et al. 2004), from the folder that
# TORCHMTL_DATA names. With under 1,000 training rows, the ridge keeps the head from overfitting.
seed_everything: 0
data:
  name: scene
model:
  backbone:
    - class_path: torch.nn.Linear
      init_args: {in_features: 294, out_features: 256}
    - class_path: torch.nn.ReLU
  head:
    class_path: torchmtl.MultiTaskLinear
    init_args:
      in_features: 256
      tasks: 6
      regularizer:
        class_path: torchmtl.Sum
        init_args:
          terms:
            - {class_path: torchmtl.MaxFeatures, init_args: {k: 16}}
            - {class_path: torchmtl.Ridge, init_args: {strength: 0.1}}
  loss: logistic
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 0.003, weight_decay: 0.1}
  scheduler:
    class_path: torch.optim.lr_scheduler.CosineAnnealingLR
    init_args: {T_max: 30}
trainer:
  max_epochs: 30
  log_every_n_steps: 10
  callbacks:
    - class_path: torchmtl.lightning.StructureMonitor
    - class_path: torchmtl.lightning.ExactRefit
      init_args: {during_training: true}
