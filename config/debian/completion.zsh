#compdef tandemd tandemd-loadgen
eval "$($service completions zsh)"
_$service "$@"
