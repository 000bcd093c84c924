//! Compresses several chunks together, so that their MPC regions share one trip to the GPU.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::plan::Step;
use super::{Compressor, Job, Outcome};
use crate::codec::papers::gpu::Task;
use crate::codec::registry::{Codec, begin_array, mpc_dim};

/// A shorter region, such as a header, is not worth three kernel launches.
const SHORTEST_REGION: usize = 16 << 10;

impl Compressor {
    /// Compresses chunks, of one file or several, and gives an outcome for each.
    pub fn compress_batch(&self, jobs: &mut [Job<'_>]) -> Vec<Outcome> {
        // A panic while planning comes again in `compress`, which knows what to do about it.
        let planned = || catch_unwind(AssertUnwindSafe(|| self.plan_with_gpu(jobs))).ok();
        let mut plans = self.gpu.takes_work().then(planned).flatten().into_iter().flatten();
        let finish = |job: &mut Job<'_>| match plans.next() {
            Some(plan) => self.compress_planned(job.bytes, |_| plan, job.memory, job.out),
            None => self.compress(job.bytes, job.memory, job.out),
        };
        jobs.iter_mut().map(finish).collect()
    }

    /// Each job's plan, with the bodies that the GPU made.
    fn plan_with_gpu(&self, jobs: &mut [Job<'_>]) -> Vec<Vec<Step>> {
        let mut plans: Vec<_> =
            jobs.iter_mut().map(|job| self.plan(job.bytes, job.memory)).collect();
        let (mut tasks, mut places) = (Vec::new(), Vec::new());
        for (job, plan) in jobs.iter().zip(&mut plans) {
            for Step { region, codec, body } in plan {
                let layout = region.content.layout();
                if *codec == Some(Codec::Mpc)
                    && region.range.len() >= SHORTEST_REGION
                    && let Some(elem) = Codec::Mpc.elem(&layout)
                {
                    let mut head = Vec::new();
                    let bytes = begin_array(&job.bytes[region.range.clone()], elem, &mut head);
                    tasks.push(Task { bytes, elem, dim: mpc_dim(&layout) });
                    places.push((body, head));
                }
            }
        }
        for ((body, head), payload) in
            places.into_iter().zip(self.gpu.encode(&tasks).into_iter().flatten())
        {
            *body = Some([head, payload].concat());
        }
        plans
    }
}
