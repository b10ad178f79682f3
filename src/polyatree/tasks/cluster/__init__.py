"""Clusters of related samples."""

from polyatree.tasks.cluster.clustering import Clustering, cluster_samples

__all__ = ["Clustering", "cluster_samples"]
