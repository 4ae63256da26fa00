"""What a close finds besides assessments: clusters, local rises, changes of level, rankings and events of the feed."""
