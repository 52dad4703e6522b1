package cli

// RootCommand gives the probe the tree of commands.
var RootCommand = rootCommand
