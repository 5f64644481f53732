# @package _global_
# A synthetic study of teenage drivers, shaped like the paper's, with known true effects.
data:
  _target_: longseq.plugins.data.driving.DrivingStudy
  drivers: 42
  trips: 68000
model:
  formula: total ~ gender + risky_friends + time_of_day + passengers + month + bs(months_licensed, df=8)
  subject: driver
  time: start
  exposure: miles
confounders: [month, months_licensed]
curve: {over: months_licensed, average_over: month, per: 100}
table:
  outcomes: [total, rapid_start, hard_stop, hard_left, hard_right, yaw]
