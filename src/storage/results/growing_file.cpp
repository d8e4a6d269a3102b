#include "storage/results/growing_file.hpp"

#include <unistd.h>

namespace ipf::impl {

GrowingFile::Draft GrowingFile::take_draft(std::uint64_t layout) {
  Draft spare = std::move(spare_);
  std::error_code gone;
  // A second link may be a backup's.
  if (spare.file && spare.contents.layout == layout && stamp_of(spare.file->path()) == spare_stamp_ &&
      std::filesystem::hard_link_count(spare.file->path(), gone) == 1 && !open_files_.has_reader(spare.file->path()))
    return spare;
  return {std::make_unique<AsideFile>(path_), {layout}};
}

void GrowingFile::publish(Draft draft, bool durably) {
  Draft replaced{std::make_unique<AsideFile>(path_), published_, false};
  const bool is_kept = published_stamp_ && link(path_.c_str(), replaced.file->path().c_str()) == 0;
  const std::optional<FileStamp> stamp = stamp_of(draft.file->path());
  draft.file->commit(durably);
  if (is_kept) spare_ = std::move(replaced);
  spare_stamp_ = std::exchange(published_stamp_, stamp);
  published_ = draft.contents;
}

}  // namespace ipf::impl
