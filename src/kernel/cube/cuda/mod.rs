pub(super) fn took_over(_: super::launch::Kernel, _:&cubecl::client::Client, _:[u32;3])->bool{false}
