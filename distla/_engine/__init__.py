"""The pass: plan, graph, tree, cache, progress and checkpoint."""
