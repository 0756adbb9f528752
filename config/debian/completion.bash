eval "$(tandemd completions bash; tandemd-loadgen completions bash)"
