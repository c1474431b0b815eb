# What a job printed before it was killed must not be lost in a buffer.
$stdout.sync = true
