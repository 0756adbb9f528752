tandemd completions fish | source
tandemd-loadgen completions fish | source
