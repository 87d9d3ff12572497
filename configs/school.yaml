# python -m torchmtl.lightning fit --config configs/school.yaml
# Exam scores in 139 schools (Inner London Education Authority; Goldstein 1991), from the folder
# that TORCHMTL_DATA names. Each row belongs to one school, and the weight is a sum of two parts.
seed_everything: 0
data:
  name: school
  batch_size: 256
model:
  backbone:
    class_path: torch.nn.Identity
  head:
    class_path: torchmtl.MultiTaskLinear
    init_args:
      in_features: 27
      tasks: 139
      regularizer:
        class_path: torchmtl.Decomposed
        init_args:
          parts:
            low_rank:
              class_path: torchmtl.Trace
              init_args: {strength: 0.02}
            outliers:
              class_path: torchmtl.L21
              init_args: {strength: 0.01, over: tasks}
  reduction: mean
  optimizer:
    class_path: torch.optim.Adam
    init_args: {lr: 0.01}
  scheduler:
    class_path: torch.optim.lr_scheduler.CosineAnnealingLR
    init_args: {T_max: 15}
trainer:
  max_epochs: 15
  log_every_n_steps: 10
  callbacks:
    - class_path: torchmtl.lightning.StructureMonitor
    - class_path: torchmtl.lightning.ExactRefit
      init_args: {during_training: true}
